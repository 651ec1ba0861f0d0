"""All that makes up a trained system."""

from dataclasses import dataclass

import numpy as np
import torch

from asrkit.features.front_end import FrontEnd
from asrkit.gmm.model import DiagonalGmm
from asrkit.graph.graph import Graph
from asrkit.hmm.transitions import TransitionModel
from asrkit.lang.language import Language
from asrkit.lm.lookup import LmTable
from asrkit.search.config import SearchConfig
from asrkit.transforms.fmllr import FmllrOptions


@dataclass(frozen=True)
class Adaptation:
    """What a model that was trained on adapted features needs for a new speaker."""

    unadapted: DiagonalGmm  # scores the first pass, before there is a transform
    options: FmllrOptions


@dataclass(frozen=True)
class Model:
    """`graph` and `search` are there once a recipe has decoded with the model."""

    front_end: FrontEnd
    language: Language
    transitions: TransitionModel
    loop_scale: float  # on the transitions' scores for staying in a state and leaving it
    acoustic: DiagonalGmm
    adaptation: Adaptation | None = None
    graph: Graph | None = None
    search: SearchConfig | None = None
    graph_lm: LmTable | None = None  # what the graph was built from, if that was an n-gram model

    @property
    def device(self) -> torch.device:
        return self.acoustic.device

    @property
    def silence_pdfs(self) -> np.ndarray:
        return self.transitions.pdfs_of_phones(self.language.phones.is_silence)
