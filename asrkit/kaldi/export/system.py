"""A model as an experiment directory of Kaldi's, with its lang and graph directories inside."""

import logging
from collections.abc import Mapping
from pathlib import Path

import kaldifst

from asrkit.acoustic.gmm import GmmSystem
from asrkit.decoding.search_space import SearchSpace
from asrkit.devices import to_host
from asrkit.errors import AsrkitError, require
from asrkit.gmm.model import DiagonalGmm
from asrkit.kaldi.export.acoustic import encode_acoustic_model
from asrkit.kaldi.export.front_end import front_end_files
from asrkit.kaldi.export.lang import decoding_fst, lang_files
from asrkit.kaldi.export.tokens import as_file
from asrkit.kaldi.export.tree import encode_tree
from asrkit.model.model import Model

logger = logging.getLogger(__name__)

_BESIDE_GRAPH = ("words.txt", "phones.txt", "phones/")


def exportable_gmms(model: Model) -> tuple[GmmSystem, DiagonalGmm, DiagonalGmm]:
    """The model's system, with its GMM and its unadapted one."""
    if not isinstance(system := model.acoustic, GmmSystem):
        cause = f"this model is {system.name}, and only GMMs are exported."
    elif isinstance(system.gmm, DiagonalGmm) and isinstance(system.unadapted, DiagonalGmm):
        return system, system.gmm, system.unadapted
    else:
        cause = "this model has full covariances, and Kaldi's final.mdl holds only diagonal ones."
    raise AsrkitError(
        f"{cause} Export another stage, or write a table with: "
        "asrkit export log-likelihoods MODEL CORPUS --out ark:FILE"
    )


def write_system(model: Model, space: SearchSpace | None, folder: Path) -> None:
    system, acoustic, unadapted = exportable_gmms(model)
    transitions, lang = model.transitions, lang_files(model)
    files = {
        "final.mdl": encode_acoustic_model(transitions, acoustic),
        "tree": encode_tree(transitions.tree),
        "phones.txt": lang["phones.txt"],
        **front_end_files(system.front_end),
        **{f"lang/{name}": content for name, content in lang.items()},
    }
    if unadapted is not acoustic:
        files["final.alimdl"] = encode_acoustic_model(transitions, unadapted)
    if system.front_end.rejected is not None and system.front_end.full_transform is not None:
        files["full.mat"] = as_file([to_host(system.front_end.full_transform.matrix)])
    if system.adaptation is not None and not system.adaptation.is_plain_fmllr:
        logger.warning(
            "Kaldi's files cannot hold this model's adaptation (%s). Give its programs the "
            "output of: asrkit %s",
            system.adaptation.describe(),
            "export log-likelihoods"
            if system.adaptation.regression
            else "features --model MODEL --adapt",
        )
    if space is not None and space.has_terms:
        logger.warning("Kaldi's files cannot hold this model's classes, so its graph is left out.")
    elif space is not None and space.graph is not None:
        files |= {f"graph/{n}": each for n, each in lang.items() if n.startswith(_BESIDE_GRAPH)}
        files["graph/HCLG.fst"] = decoding_fst(space.graph)
        files["graph/num_pdfs"] = f"{transitions.num_pdfs}\n"
    write_files(files, folder)


def write_files(files: Mapping[str, str | bytes | kaldifst.StdFst], folder: Path) -> None:
    for name, content in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        else:
            require(content.write(str(path)), f"{path}: cannot be written. Check the free space.")
