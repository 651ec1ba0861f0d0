"""All that makes up a trained system."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch

from asrkit.features.front_end import FrontEnd
from asrkit.gmm.model import Gmm
from asrkit.graph.classes.compiling import WordClasses
from asrkit.graph.graph import Graph
from asrkit.hmm.transitions import TransitionModel
from asrkit.lang.language import Language
from asrkit.lm.lookup import LmTable
from asrkit.nnet.model import Network
from asrkit.search.config import SearchConfig
from asrkit.sgmm.model import Sgmm
from asrkit.transforms.exponential import Exponential
from asrkit.transforms.family import Family
from asrkit.transforms.fmllr import FmllrOptions
from asrkit.transforms.regression_tree import RegressionTree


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
        """One square transform for each speaker, and nothing else."""
        is_square = self.options.form in ("offset", "diagonal", "full")
        has_more = self.warping or self.linear or self.regression
        return is_square and self.options.by == "speaker" and not has_more

    def of_features(self) -> "Adaptation | None":
        """For a model that follows the GMM, and that regression classes would not reach."""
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


class Subspace(NamedTuple):
    """An SGMM, and what it does for a new speaker once the GMM has adapted the features."""

    sgmm: Sgmm
    prior_frames: float  # of the average speaker, in each speaker's vector
    fmllr_frames: float | None  # that a speaker needs for a transform; None if nobody gets one

    @property
    def steps(self) -> list[str]:
        vectors = f"speaker vectors of {self.sgmm.speaker_dimension} dimensions"
        are_used = bool(self.sgmm.speaker_dimension), self.fmllr_frames is not None
        return list(compress([vectors, "fMLLR against the SGMM"], are_used))


@dataclass(frozen=True)
class Model:
    """`graph` and `search` are there once a recipe has decoded with the model.

    One that decodes by the tree engine has only `graph_lm` in place of a graph. The ready model
    has neither, and its `search` is for any words that it is given.

    With a `subspace`, its SGMM scores the last passes, and `acoustic` only those before them.
    A `network` likewise scores the very last.
    """

    front_end: FrontEnd
    language: Language
    transitions: TransitionModel
    loop_scale: float  # on the transitions' scores for staying in a state and leaving it
    acoustic: Gmm
    adaptation: Adaptation | None = None
    subspace: Subspace | None = None
    network: Network | None = None
    graph: Graph | None = None
    search: SearchConfig | None = None
    graph_lm: LmTable | None = None  # what the graph was built from, if that was an n-gram model
    classes: WordClasses | None = None

    @property
    def decoded_language(self) -> Language:
        """That of the graph's word ids, which has the words of any classes too."""
        return self.language if self.classes is None else self.classes.language

    @property
    def can_decode(self) -> bool:
        return self.search is not None and (self.graph is not None or self.graph_lm is not None)

    @property
    def has_terms(self) -> bool:
        return self.classes is not None and bool(self.classes.language.terms)

    @property
    def device(self) -> torch.device:
        return self.acoustic.device

    @property
    def adapts(self) -> bool:
        return self.adaptation is not None or bool(self.subspace and self.subspace.steps)

    @property
    def adapts_features(self) -> bool:
        has_own = self.subspace is not None and self.subspace.fmllr_frames is not None
        return has_own or (self.adaptation is not None and self.adaptation.changes_features)

    @property
    def unadapted(self) -> Gmm:
        """The model for speech that has not been adapted to."""
        if self.adaptation is None or self.adaptation.unadapted is None:
            return self.acoustic
        return self.adaptation.unadapted

    @property
    def silence_pdfs(self) -> np.ndarray:
        return self.transitions.pdfs_of_phones(self.language.phones.is_silence)
