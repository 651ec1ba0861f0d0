"""A model as an experiment directory of Kaldi's, with its lang and graph directories inside."""

from collections.abc import Mapping
from pathlib import Path

import kaldifst

from asrkit.errors import require
from asrkit.kaldi.export.acoustic import encode_acoustic_model
from asrkit.kaldi.export.front_end import front_end_files
from asrkit.kaldi.export.lang import decoding_fst, lang_files
from asrkit.kaldi.export.tree import encode_tree
from asrkit.recognizer.model import Model

_BESIDE_GRAPH = ("words.txt", "phones.txt", "phones/")


def write_system(model: Model, folder: Path, *, with_graph: bool) -> None:
    transitions, lang = model.transitions, lang_files(model)
    files = {
        "final.mdl": encode_acoustic_model(transitions, model.acoustic),
        "tree": encode_tree(transitions.tree),
        "phones.txt": lang["phones.txt"],
        **front_end_files(model.front_end),
        **{f"lang/{name}": content for name, content in lang.items()},
    }
    if model.adaptation is not None:
        files["final.alimdl"] = encode_acoustic_model(transitions, model.adaptation.unadapted)
    if with_graph and model.graph is not None:
        files |= {f"graph/{n}": each for n, each in lang.items() if n.startswith(_BESIDE_GRAPH)}
        files["graph/HCLG.fst"] = decoding_fst(model.graph)
        files["graph/num_pdfs"] = f"{transitions.num_pdfs}\n"
    write_files(files, folder)


def write_files(files: Mapping[str, str | bytes | kaldifst.StdFst], folder: Path) -> None:
    for name, content in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        else:
            require(content.write(str(path)), f"{path}: cannot be written. Check the free space.")
