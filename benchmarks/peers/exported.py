"""What kaldi-hmm-gmm, kaldifst and kaldiio make of the files that `asrkit export` writes."""

from pathlib import Path
from typing import Any

import kaldiio
import numpy as np

from benchmarks.peers.process import libraries


def transition_table(system: Path) -> np.ndarray:
    """[ids, 3] of phone, pdf and whether it loops, as Kaldi numbers them from `tree` and `topo`."""
    _, model = _load(system)
    columns = model.transition_id_to_phone, model.transition_id_to_pdf, model.is_self_loop
    ids = range(1, model.num_transition_ids + 1)
    return np.array([[column(each) for column in columns] for each in ids])


def tree_pdfs(system: Path, windows: np.ndarray, classes: np.ndarray) -> list[int]:
    tree, _ = _load(system)
    events = zip(windows.tolist(), classes.tolist(), strict=True)
    return [tree.compute(*event)[1] for event in events]


def accepted(system: Path, alignments: list[list[int]], texts: list[str]) -> list[bool]:
    """Whether each is a path of the graph that compile-train-graphs would build for its text."""
    hmm_gmm, fst = libraries().hmm_gmm, libraries().fst
    (tree, model), words = _load(system), _symbols(system / "lang/words.txt")
    lexicon = fst.StdVectorFst.read(str(system / "lang/L.fst"))
    options = hmm_gmm.TrainingGraphCompilerOptions()
    compiler = hmm_gmm.TrainingGraphCompiler(model, tree, lexicon, [], options)
    found = []
    for alignment, text in zip(alignments, texts, strict=True):
        graph = compiler.compile_graph_from_text([words[word] for word in text.split()])
        fst.arcsort(graph, "ilabel")
        found.append(fst.compose(fst.make_linear_acceptor(alignment), graph).num_states > 0)
    return found


def decode(
    system: Path, scores: Path, scale: float, penalty: float, beam: float
) -> dict[str, list[str]]:
    """As decode-faster-mapped would, with a word penalty added to the graph."""
    hmm_gmm, fst = libraries().hmm_gmm, libraries().fst
    pdfs, names = transition_table(system)[:, 1], list(_symbols(system / "graph/words.txt"))
    loops = (f"0 0 {word} {word} {penalty}\n" for word in range(1, len(names)))
    graph = fst.StdVectorFst.read(str(system / "graph/HCLG.fst"))
    graph = fst.compose(graph, fst.compile("".join(loops) + "0\n"))
    found = {}
    for name, matrix in kaldiio.load_ark(str(scores)):
        decoder = hmm_gmm.FasterDecoder(graph, hmm_gmm.FasterDecoderOptions(beam=beam))
        decoder.decode(hmm_gmm.DecodableCtc(np.ascontiguousarray(scale * matrix[:, pdfs])))
        words = fst.get_linear_symbol_sequence(decoder.get_best_path()[1])[2]
        found[name] = [names[word] for word in words]
    return found


def _symbols(path: Path) -> dict[str, int]:
    rows = map(str.split, path.read_text("utf-8").splitlines())
    return {symbol: int(number) for symbol, number in rows}


def _load(system: Path) -> tuple[Any, Any]:
    hmm_gmm = libraries().hmm_gmm
    # Its state is the content of a binary file, and goes through Kaldi's own reader.
    tree = hmm_gmm.ContextDependency.__new__(hmm_gmm.ContextDependency)
    tree.__setstate__((np.frombuffer((system / "tree").read_bytes()[2:], np.int8).tolist(),))
    topology = hmm_gmm.HmmTopology()
    topology.read((system / "lang/topo").read_text())
    return tree, hmm_gmm.TransitionModel(tree, topology)
