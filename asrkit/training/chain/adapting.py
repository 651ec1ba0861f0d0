"""Fitting a chain model to a user's recordings, by a little more lattice-free MMI."""

import logging
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from asrkit.acoustic.chain import ChainSystem
from asrkit.devices import to_host
from asrkit.errors import Skipped, require
from asrkit.features.config import CorruptionConfig
from asrkit.hmm.alignment import phone_segments
from asrkit.io.stored import Fields
from asrkit.model.model import Model
from asrkit.nnet.config import OptimizerConfig
from asrkit.pipeline.cache import Workspace
from asrkit.ranks.world import World, entered
from asrkit.recognizer.export import FrameAligner
from asrkit.sequence.lattice_free.numerators import TimedPhones
from asrkit.sequence.lattice_free.objective import LatticeFreeMmi
from asrkit.sequence.lattice_free.phone_graph import PhoneCounts, PhoneGraph, PhoneSequences
from asrkit.speech.corpus import CorpusReader
from asrkit.training.chain.chunks import Chunks, Spoken
from asrkit.training.chain.config import ChainBatchConfig, ChainStageConfig
from asrkit.training.chain.disguise import Disguise
from asrkit.training.chain.hmms import ChainHmms
from asrkit.training.copies import Example
from asrkit.training.nnet.loop import Forward, Task, learn

logger = logging.getLogger(__name__)

_CONFIG = ChainStageConfig(
    iterations=8,
    optimizer=OptimizerConfig("muon", 0.0003),
    batch=ChainBatchConfig(chunks=16, warps=[0.97, 1.03], pause_share=0.0),
    augment=CorruptionConfig(clip_share=0.1),
)
_FEWEST_FRAMES = 1000
_RANDOM_TEXT = 1000, 10  # sentences, and words in each


class Said(NamedTuple):
    """An utterance, as the model itself aligns it."""

    features: np.ndarray
    phones: np.ndarray
    frames: np.ndarray  # of input, in each phone


def read_speech(model: Model, speech: CorpusReader) -> list[Said]:
    """The utterances to learn from. The others join `speech.skipped`."""
    aligner, found = FrameAligner(model, speech.texts), []
    for speaker in speech.by_speaker():
        parts = speaker.batch.features.split(speaker.batch.lengths.tolist())
        for name, features, path in zip(
            speaker.ids, parts, aligner.align(speaker).paths, strict=True
        ):
            if path is None:
                reason = "its transcript does not fit its audio. Check that they belong."
                speech.skipped.append(Skipped(name, reason))
            else:
                phones, _, lengths = phone_segments(model.transitions, path.alignment)
                found.append(
                    Said(to_host(features.half()), phones, model.acoustic.subsampling * lengths)
                )
    return found


def adapt_network(model: Model, speech: list[Said]) -> Model:
    """The model with its network trained further. Its tree and its words stay."""
    require(
        sum(len(each.features) for each in speech) >= _FEWEST_FRAMES,
        "too little speech was found to adapt to. Give a minute or more of clear speech.",
    )
    with tempfile.TemporaryDirectory() as folder, entered(World(device=model.device)):
        task = _AdaptingTask(model, speech)
        first, *_, last = learn(Workspace("adapting", Path(folder)), task, _CONFIG, seed=0)
    logger.info("lattice-free MMI: gains %.2f a frame", first["loss"] - last["loss"])
    return replace(model, acoustic=task.module.system.frozen())


class _Scores(nn.Module):
    def __init__(self, system: ChainSystem) -> None:
        super().__init__()
        self.system = system

    def forward(self, features: Tensor, lengths: np.ndarray) -> Tensor:
        return self.system.output(self.system.body(features, lengths)).float()


class _AdaptingTask(Task):
    module: _Scores

    def __init__(self, model: Model, speech: list[Said]) -> None:
        system = model.acoustic.copy()
        assert isinstance(system, ChainSystem)
        self.module, self._disguise = _Scores(system).train(), Disguise(_CONFIG.batch, system)
        hmms = _hmms(model, speech)
        self._mmi = LatticeFreeMmi(hmms.denominator, _CONFIG.criterion.leak)
        spoken = [
            Spoken(Example("", n, 0, len(each.features)), n, np.zeros(0, int), 1.0, range(0))
            for n, each in enumerate(speech)
        ]

        def read(example: Example, rows: range) -> np.ndarray:
            return speech[example.place].features[rows.start : rows.stop]

        self._chunks = Chunks(spoken, read, _CONFIG, hmms, model.language)
        self.steps = max(round(self._chunks.count / _CONFIG.batch.chunks), 1)

    def losses(self, forward: Forward, iteration: int, first: int) -> Iterator[Tensor]:
        system = self.module.system
        for batch in self._chunks.batches(system.mean, self.steps, [iteration], first):
            scores = forward(self._disguise(batch.features, batch.lengths), batch.lengths)
            frames = system.num_frames(batch.lengths)
            yield -batch.weight * self._mmi(scores, frames, batch.numerators).total

    def evaluate(self) -> Fields:
        return {}


def _hmms(model: Model, speech: list[Said]) -> ChainHmms:
    """Random words compete too, or nothing would hold down the sounds that the speech lacks."""
    random, language = np.random.default_rng(0), model.language
    words = random.integers(len(language.lexicon.words), size=_RANDOM_TEXT) + 1
    others = PhoneSequences.drawn(list(words), language, random)
    _, phones, frames = zip(*speech, strict=True)
    own = PhoneSequences(np.concatenate(phones), np.array(list(map(len, phones))))
    counts, criterion = PhoneCounts.of(own) + PhoneCounts.of(others), _CONFIG.criterion
    graph = PhoneGraph(counts, model.transitions.tree, criterion.long_histories)
    timed = TimedPhones(graph, own, np.concatenate(frames), criterion.tolerance_frames)
    return ChainHmms(model.transitions, graph, timed)
