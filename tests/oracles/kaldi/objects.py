"""Writing Kaldi's objects, binary or text. kaldi-hmm-gmm can write few of them itself."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.peers.transitions import Topology

# A leaf's pdf, a split (key, the set, yes, no), or a table (key, children). Key -1 is the class.
EventMap = int | tuple[Any, ...]


class Writer:
    """Strings are tokens, lists are of integers, and arrays are vectors or matrices."""

    def __init__(self, is_binary: bool) -> None:
        self.is_binary, self.content = is_binary, bytearray()

    def put(self, *items: Any) -> "Writer":
        for item in items:
            self.content += _binary(item) if self.is_binary else f"{_text(item)} ".encode()
        return self

    def file(self) -> bytes:
        return b"\0B" * self.is_binary + self.content


def _binary(item: Any) -> bytes:
    if isinstance(item, str):
        return f"{item} ".encode()
    if isinstance(item, list):
        return struct.pack(f"<bi{len(item)}i", 4, len(item), *item)
    if isinstance(item, np.ndarray):
        sizes = b"".join(map(_binary, item.shape))
        return (b"FV " if item.ndim == 1 else b"FM ") + sizes + item.astype("<f4").tobytes()
    return struct.pack("<bf" if isinstance(item, float) else "<bi", 4, item)


def _text(item: Any) -> str:
    if not isinstance(item, list | np.ndarray):
        return str(item)
    rows = np.atleast_2d(item).tolist()
    return "[ " + "\n".join(" ".join(f"{value:.7g}" for value in row) for row in rows) + " ]\n"


def put_tree(writer: Writer, width: int, centre: int, root: EventMap) -> Writer:
    writer.put("ContextDependency", width, centre, "ToPdf")
    _put_map(writer, root)
    return writer.put("EndContextDependency")


def _put_map(writer: Writer, node: EventMap) -> None:
    if isinstance(node, int):
        writer.put("CE", node)
    elif len(node) == 2:
        writer.put("TE", node[0], len(node[1]))
        if writer.is_binary:
            writer.content[-5] = 0xFC  # a table's size is unsigned
        writer.put("(")
        for child in node[1]:
            _put_map(writer, child)
        writer.put(")")
    else:
        writer.put("SE", node[0], node[1], "{")
        _put_map(writer, node[2])
        _put_map(writer, node[3])
        writer.put("}")


def put_binary_transitions(writer: Writer, model: Any, topologies: Sequence[Topology]) -> None:
    """`model` is kaldi-hmm-gmm's, and `topologies` those of the phones from 1 on."""
    entries = list(dict.fromkeys(topologies))
    writer.put("<TransitionModel>", "<Topology>", list(range(1, len(topologies) + 1)))
    writer.put([-1, *map(entries.index, topologies)], len(entries))
    for states in entries:
        writer.put(len(states) + 1)
        for pdf_class, arcs in states:
            writer.put(pdf_class, len(arcs), *(value for arc in arcs for value in arc))
        writer.put(-1, 0)
    writer.put("</Topology>", "<Triples>", model.num_transition_states)
    for state in model.tuples:
        writer.put(*state.__getstate__()[:3])
    writer.put("</Triples>", "<LogProbs>", np.array(model.log_probs))
    writer.put("</LogProbs>", "</TransitionModel>")


def put_gmms(writer: Writer, model: Any) -> None:
    writer.put("<DIMENSION>", model.dim, "<NUMPDFS>", model.num_pdfs)
    for gmm in map(model.get_pdf, range(model.num_pdfs)):
        writer.put("<DiagGMM>", "<GCONSTS>", gmm.gconsts, "<WEIGHTS>", gmm.weights)
        writer.put("<MEANS_INVVARS>", gmm.means_invvars, "<INV_VARS>", gmm.inv_vars, "</DiagGMM>")
