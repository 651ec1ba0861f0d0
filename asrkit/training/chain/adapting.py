"""Fitting a chain model to a user's recordings, by a little more lattice-free MMI."""

import logging
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.acoustic.chain import ChainSystem
from asrkit.errors import Skipped, require
from asrkit.graph.graph import Graph
from asrkit.io.stored import Fields
from asrkit.kernels.ragged import group_rows
from asrkit.lang.normalization import Normalizer
from asrkit.model.model import Model
from asrkit.nnet.config import OptimizerConfig
from asrkit.pipeline.cache import Workspace
from asrkit.ranks.world import World, entered
from asrkit.recognizer.alignment.forced import token_graphs
from asrkit.recognizer.alignment.tokens import Pronouncer, count_phones
from asrkit.sequence.config import LatticeFreeConfig
from asrkit.sequence.lattice_free.numerators import Numerators
from asrkit.sequence.lattice_free.objective import LatticeFreeMmi
from asrkit.sequence.lattice_free.phone_graph import PhoneCounts, PhoneGraph, PhoneSequences
from asrkit.speech.corpus import CorpusReader
from asrkit.training.chain.config import ChainBatchConfig
from asrkit.training.chain.disguise import Disguise
from asrkit.training.nnet.config import LearningConfig
from asrkit.training.nnet.loop import Forward, Task, learn

logger = logging.getLogger(__name__)

_LEARNING = LearningConfig(iterations=8, optimizer=OptimizerConfig("adamw", 0.0005, weight_decay=0))
_BATCH = ChainBatchConfig(warps=[0.97, 1.03])
_STEP_FRAMES, _LONGEST_FRAMES, _FEWEST_FRAMES = 3000, 6000, 1000
_LEXICON_WORDS, _WORDS_A_SENTENCE = 10_000, 10


class Said(NamedTuple):
    features: Tensor  # normalised
    graph: Graph
    words: np.ndarray  # those that the lexicon has


def read_speech(model: Model, speech: CorpusReader) -> list[Said]:
    """The utterances to learn from. The others join `speech.skipped`."""
    texts, normalize, found = speech.texts, Normalizer(), []
    spoken = dict(zip(texts, Pronouncer(model.language)(list(texts.values())), strict=True))
    for _, ids, batch in speech.by_speaker():
        parts = model.acoustic.normalized(batch).features.split(batch.lengths.tolist())
        graphs = token_graphs(model, [spoken[name] for name in ids])
        for name, features, graph in zip(ids, parts, graphs, strict=True):
            if len(features) > _LONGEST_FRAMES:
                reason = "it lasts over a minute. Cut it into sentences."
                speech.skipped.append(Skipped(name, reason))
            elif len(features) < model.acoustic.subsampling * count_phones(spoken[name]):
                reason = "its transcript does not fit its audio. Check that they belong."
                speech.skipped.append(Skipped(name, reason))
            else:
                words = filter(None, map(model.language.lexicon.find, normalize(texts[name])))
                found.append(Said(features, graph, np.array(list(words), int)))
    return found


def adapt_network(model: Model, speech: list[Said]) -> Model:
    """The model with its network trained further. Its tree and its words stay."""
    require(
        sum(len(each.features) for each in speech) >= _FEWEST_FRAMES,
        "too little speech was found to adapt to. Give a minute or more of clear speech.",
    )
    task = _AdaptingTask(model, speech)
    with tempfile.TemporaryDirectory() as folder, entered(World(device=model.device)):
        first, *_, last = learn(Workspace("adapting", Path(folder)), task, _LEARNING, seed=0)
    logger.info("lattice-free MMI: gains %.2f a frame", first["loss"] - last["loss"])
    return replace(model, acoustic=task.module.system.frozen())


class _Scores(nn.Module):
    def __init__(self, system: ChainSystem) -> None:
        super().__init__()
        self.system = system

    def forward(self, features: Tensor, lengths: np.ndarray) -> Tensor:
        return self.system.output(self.system.body(features, lengths)).float()


class _AdaptingTask(Task):
    """Whole utterances, in evaluation mode: a few of one voice would spoil the batch statistics."""

    module: _Scores

    def __init__(self, model: Model, speech: list[Said]) -> None:
        system = model.acoustic.copy()
        assert isinstance(system, ChainSystem)
        self.module, self._disguise = _Scores(system).eval(), Disguise(_BATCH, system)
        speech = sorted(speech, key=lambda each: len(each.features))
        lengths = np.array([len(each.features) for each in speech])
        self._batches = [speech[run] for run in group_rows(lengths, _STEP_FRAMES)]
        self.steps, self._mmi = len(self._batches), _objective(model, speech)
        self._weight = self.steps / system.num_frames(lengths).sum()

    def losses(self, forward: Forward, iteration: int, first: int) -> Iterator[Tensor]:
        for index in np.random.default_rng(iteration).permutation(self.steps)[first:]:
            parts, graphs, _ = zip(*self._batches[index], strict=True)
            lengths = np.array(list(map(len, parts)))
            scores = forward(self._disguise(torch.cat(parts), lengths), lengths)
            frames = self.module.system.num_frames(lengths)
            yield -self._weight * self._mmi(scores, frames, Numerators(graphs)).total

    def evaluate(self) -> Fields:
        return {}


def _objective(model: Model, speech: list[Said]) -> LatticeFreeMmi:
    """Random words compete too, or nothing would hold down the sounds that the speech lacks."""
    random, language, config = np.random.default_rng(0), model.language, LatticeFreeConfig()
    words = random.integers(len(language.lexicon.words), size=_LEXICON_WORDS) + 1
    sentences = [*(each.words for each in speech), *words.reshape(-1, _WORDS_A_SENTENCE)]
    counts = PhoneCounts.of(PhoneSequences.drawn(sentences, language, random))
    return LatticeFreeMmi(
        PhoneGraph(counts, model.transitions.tree, config.long_histories), config.leak
    )
