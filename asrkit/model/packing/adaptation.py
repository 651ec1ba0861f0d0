"""The stored form of what a model does for a new speaker."""

import numpy as np
import torch

from asrkit.devices import to_host
from asrkit.gmm.model import Gmm
from asrkit.io.stored import Arrays, Fields
from asrkit.model.model import Adaptation, LinearWarping, Regression, Warping
from asrkit.model.packing.gmm import pack_gmm, unpack_gmm
from asrkit.model.packing.packed import Packed
from asrkit.transforms.exponential import Exponential
from asrkit.transforms.fmllr import FORMS, FmllrOptions
from asrkit.transforms.linear_vtln import linear_family
from asrkit.transforms.regression_tree import RegressionTree

_FIRST_OPTIONS = ("silence_weight", "full_frames", "diagonal_frames", "offset_frames")
_GROUPS = ("speaker", "utterance")


def pack_adaptation(adaptation: Adaptation | None) -> Packed:
    if adaptation is None:
        return Packed({"fmllr": None}, {})
    options, parts = adaptation.options._asdict(), []
    if adaptation.unadapted is not None:
        parts.append(pack_gmm("unadapted_gmm", adaptation.unadapted))
    first = {name: options[name] for name in _FIRST_OPTIONS}
    if parts and adaptation.is_plain_fmllr and adaptation.options == FmllrOptions(**first):
        return Packed.joined(Packed({"fmllr": first}, {}), *parts)
    own = Packed({"fmllr": options, "is_trained_adaptively": bool(parts)}, {}, version=3)
    if adaptation.warping is not None:
        parts.append(_pack_warping(adaptation.warping))
    if adaptation.linear is not None:
        parts.append(_pack_linear(adaptation.linear))
    if adaptation.regression is not None:
        method, tree, frames = adaptation.regression
        arrays = {"regression.parents": tree.parents, "regression.leaves": tree.leaves}
        parts.append(Packed({"regression": {"method": method, "class_frames": frames}}, arrays))
    return Packed.joined(own, *parts)


def unpack_adaptation(fields: Fields, arrays: Arrays, gmm: Gmm) -> Adaptation | None:
    is_trained = fields.get("is_trained_adaptively", fields["fmllr"] is not None)
    if not is_trained and any(name.startswith("unadapted_gmm.") for name in arrays):
        raise ValueError("the parameters are speaker-adapted, and the model is not")
    if fields["fmllr"] is None:
        return None
    options, unadapted = FmllrOptions(**fields["fmllr"]), None
    _check_choice(options.form, FORMS)
    _check_choice(options.by, _GROUPS)
    if is_trained:
        unadapted = unpack_gmm("unadapted_gmm", fields, arrays, gmm.num_pdfs, gmm.dimension)
    return Adaptation(
        None if unadapted is None else unadapted.to(gmm.device),
        options,
        _warping(fields["vtln"], arrays, gmm) if "vtln" in fields else None,
        _linear(fields["linear_vtln"], arrays, gmm) if "linear_vtln" in fields else None,
        _regression(fields["regression"], arrays, gmm) if "regression" in fields else None,
    )


def _pack_warping(warping: Warping) -> Packed:
    method = "search" if warping.classifier is None else "classifier"
    fields = {"vtln": {"method": method, "by": warping.by, "min_frames": warping.min_frames}}
    if warping.classifier is None:
        return Packed(fields, {})
    return Packed(fields, pack_gmm("vtln.classifier", warping.classifier).arrays)


def _warping(fields: Fields, arrays: Arrays, gmm: Gmm) -> Warping:
    _check_choice(fields["method"], ("search", "classifier"))
    _check_choice(fields["by"], _GROUPS)
    classifier = None
    if fields["method"] == "classifier":
        kind = {"acoustic_model": "diagonal_gmm"}
        classifier = unpack_gmm("vtln.classifier", kind, arrays, 2, gmm.dimension).to(gmm.device)
    return Warping(fields["by"], float(fields["min_frames"]), classifier)


def _pack_linear(linear: LinearWarping) -> Packed:
    transform = linear.transform
    if isinstance(transform, Exponential):
        own, matrices = (
            {"method": "exponential"},
            torch.stack([transform.generator, transform.base]),
        )
    else:
        own = {"method": "linear", "warps": transform.values.tolist()}
        matrices = transform.matrices
    fields = {"linear_vtln": {**own, "min_frames": linear.min_frames}}
    return Packed(fields, {"linear_vtln.matrices": to_host(matrices)})


def _linear(fields: Fields, arrays: Arrays, gmm: Gmm) -> LinearWarping:
    _check_choice(fields["method"], ("linear", "exponential"))
    is_linear, stored = fields["method"] == "linear", arrays["linear_vtln.matrices"]
    shape = len(fields["warps"]) if is_linear else 2, gmm.dimension, gmm.dimension + 1
    if stored.shape != shape or not np.isfinite(stored).all():
        raise ValueError("the matrices of linear VTLN do not fit the features")
    matrices = torch.tensor(stored, dtype=torch.float64).to(gmm.device)
    transform = (
        linear_family(np.array(fields["warps"], float), matrices)
        if is_linear
        else Exponential(matrices[0], matrices[1])
    )
    return LinearWarping(transform, float(fields["min_frames"]))


def _regression(fields: Fields, arrays: Arrays, gmm: Gmm) -> Regression:
    _check_choice(fields["method"], ("mllr", "mllr_offset", "fmllr"))
    parents, leaves = arrays["regression.parents"], arrays["regression.leaves"]
    is_tree = ((parents >= 0) & (parents < np.arange(len(parents))))[1:].all()
    fits = leaves.shape == (gmm.num_pdfs,) and 0 <= leaves.min() <= leaves.max() < len(parents)
    if not (is_tree and fits and len(parents) < 2 * gmm.num_pdfs):
        raise ValueError("the regression tree does not fit the pdfs")
    tree = RegressionTree(parents, leaves)
    return Regression(fields["method"], tree, float(fields["class_frames"]))


def _check_choice(value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f'adapting by "{value}" may need a newer asrkit')
