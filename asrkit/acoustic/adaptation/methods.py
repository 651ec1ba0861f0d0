"""The ways in which GMMs adapt to a new speaker, and their stored form."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.acoustic.packing import pack_gmm, unpack_gmm
from asrkit.devices import to_host
from asrkit.gmm.model import Gmm
from asrkit.io.stored import Arrays, Fields
from asrkit.transforms.exponential import Exponential
from asrkit.transforms.family import Family
from asrkit.transforms.fmllr import FORMS, FmllrOptions
from asrkit.transforms.linear_vtln import linear_family
from asrkit.transforms.regression_tree import RegressionTree

_GROUPS = ("speaker", "utterance")


class Warping(NamedTuple):
    """VTLN among the front end's warps: by a search, or by the classifier if there is one."""

    by: str  # "speaker" or "utterance"
    min_frames: float
    classifier: Gmm | None = None


class LinearWarping(NamedTuple):
    """Linear VTLN or the exponential transform."""

    transform: Family | Exponential
    min_frames: float

    @property
    def family(self) -> Family:
        return self.transform.family if isinstance(self.transform, Exponential) else self.transform

    def moved(self, move: Callable[[Tensor], Tensor]) -> "LinearWarping":
        old = self.transform
        if isinstance(old, Exponential):
            return self._replace(transform=Exponential(move(old.generator), move(old.base)))
        return self._replace(transform=old._replace(matrices=move(old.matrices)))


class Regression(NamedTuple):
    """Transforms for classes of pdfs."""

    method: str  # "mllr", "mllr_offset" or "fmllr"
    tree: RegressionTree
    class_frames: float  # that a class needs for a transform of its own


@dataclass(frozen=True)
class Adaptation:
    """What a model does for a new speaker: a warp, a transform, and then transforms by class.

    With `linear`, the transform is from that family, and `options.form` is its follow-up.
    """

    unadapted: Gmm | None  # scores the first pass, if the model was trained on adapted features
    options: FmllrOptions
    warping: Warping | None = None
    linear: LinearWarping | None = None
    regression: Regression | None = None

    @property
    def has_transform(self) -> bool:
        return self.linear is not None or self.options.form != "none"

    @property
    def changes_features(self) -> bool:
        return self.has_transform or self.warping is not None

    @property
    def is_plain_fmllr(self) -> bool:
        """Whether it is one square transform for each speaker, and nothing else."""
        is_square = self.options.form in ("offset", "diagonal", "full")
        has_more = self.warping or self.linear or self.regression
        return is_square and self.options.by == "speaker" and not has_more

    def of_features(self) -> "Adaptation | None":
        """The part that changes the features, which is all that reaches a model after the GMM."""
        return replace(self, regression=None) if self.changes_features else None

    def describe(self) -> str:
        parts, form, by = [], self.options.form, f"by {self.options.by}"
        if self.warping is not None:
            speed = "" if self.warping.classifier is None else "fast "
            parts.append(f"{speed}VTLN by {self.warping.by}")
        if self.linear is not None:
            is_linear = isinstance(self.linear.transform, Family)
            name = "linear VTLN" if is_linear else "exponential transform"
            parts.append(f"{name} {by}" + ("" if form == "none" else f", then {form} fMLLR"))
        elif form != "none":
            parts.append(f"{form} fMLLR {by}".removeprefix("full ").removesuffix(" by speaker"))
        if self.regression is not None:
            names = {"mllr": "MLLR", "mllr_offset": "MLLR offsets", "fmllr": "fMLLR"}
            classes = len(np.unique(self.regression.tree.leaves))
            parts.append(f"{names[self.regression.method]} with up to {classes} classes")
        return ", then ".join(parts)


def pack_adaptation(adaptation: Adaptation | None) -> tuple[Fields, Arrays]:
    if adaptation is None:
        return {"fmllr": None, "is_trained_adaptively": False}, {}
    unadapted, warping, linear = adaptation.unadapted, adaptation.warping, adaptation.linear
    fields: Fields = {"fmllr": adaptation.options._asdict()}
    fields["is_trained_adaptively"] = unadapted is not None
    arrays = {} if unadapted is None else pack_gmm("unadapted_gmm", unadapted)
    if warping is not None:
        method = "search" if warping.classifier is None else "classifier"
        fields["vtln"] = {"method": method, "by": warping.by, "min_frames": warping.min_frames}
        if warping.classifier is not None:
            arrays |= pack_gmm("vtln.classifier", warping.classifier)
    if linear is not None:
        if isinstance(transform := linear.transform, Exponential):
            fields["linear_vtln"] = {"method": "exponential"}
            matrices = torch.stack([transform.generator, transform.base])
        else:
            fields["linear_vtln"] = {"method": "linear", "warps": transform.values.tolist()}
            matrices = transform.matrices
        fields["linear_vtln"]["min_frames"] = linear.min_frames
        arrays["linear_vtln.matrices"] = to_host(matrices)
    if adaptation.regression is not None:
        method, tree, frames = adaptation.regression
        fields["regression"] = {"method": method, "class_frames": frames}
        arrays |= {"regression.parents": tree.parents, "regression.leaves": tree.leaves}
    return fields, arrays


def unpack_adaptation(fields: Fields, arrays: Arrays, gmm: Gmm) -> Adaptation | None:
    is_trained = fields["is_trained_adaptively"]
    if not is_trained and any(name.startswith("unadapted_gmm.") for name in arrays):
        raise ValueError("the parameters are speaker-adapted, and the model is not")
    if fields["fmllr"] is None:
        return None
    options, unadapted = FmllrOptions(**fields["fmllr"]), None
    _check_choice(options.form, FORMS)
    _check_choice(options.by, _GROUPS)
    if is_trained:
        unadapted = unpack_gmm("unadapted_gmm", arrays, gmm.num_pdfs, gmm.dimension)
    return Adaptation(
        unadapted,
        options,
        _warping(fields["vtln"], arrays, gmm) if "vtln" in fields else None,
        _linear(fields["linear_vtln"], arrays, gmm) if "linear_vtln" in fields else None,
        _regression(fields["regression"], arrays, gmm) if "regression" in fields else None,
    )


def _warping(fields: Fields, arrays: Arrays, gmm: Gmm) -> Warping:
    _check_choice(fields["method"], ("search", "classifier"))
    _check_choice(fields["by"], _GROUPS)
    classifier = None
    if fields["method"] == "classifier":
        classifier = unpack_gmm("vtln.classifier", arrays, 2, gmm.dimension)
    return Warping(fields["by"], float(fields["min_frames"]), classifier)


def _linear(fields: Fields, arrays: Arrays, gmm: Gmm) -> LinearWarping:
    _check_choice(fields["method"], ("linear", "exponential"))
    is_linear, stored = fields["method"] == "linear", arrays["linear_vtln.matrices"]
    shape = len(fields["warps"]) if is_linear else 2, gmm.dimension, gmm.dimension + 1
    if stored.shape != shape or not np.isfinite(stored).all():
        raise ValueError("the matrices of linear VTLN do not fit the features")
    matrices = torch.tensor(stored, dtype=torch.float64)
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
