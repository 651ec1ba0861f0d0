"""The stage that trains a network further on whole utterances, by a criterion over lattices."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.acoustic.encoder import EncoderSystem
from asrkit.devices import batch_frames, to_device
from asrkit.io.stored import Fields
from asrkit.kernels.ragged import even_runs, group_rows, offsets_of, ranges
from asrkit.model.model import Model
from asrkit.pipeline.cache import Artifact, Cache
from asrkit.ranks.world import all_sum, world
from asrkit.seam import MatrixScores, Scores
from asrkit.sequence.autograd import sequence_objective
from asrkit.sequence.criteria import Criterion
from asrkit.speech.store import FeatureStore
from asrkit.training.config import RunSettings
from asrkit.training.encoder.embeddings import EncoderReader
from asrkit.training.nnet.config import NetworkSequenceConfig
from asrkit.training.nnet.frames import HeldOut, network_inputs, network_of, network_scores
from asrkit.training.nnet.loop import HELD_OUT_LOSS, Forward, Task, learn, learning_inputs
from asrkit.training.sequence.lattices import Denominators, LatticeMaker
from asrkit.training.shards import RESIDENT_FRAMES, Shard
from asrkit.training.stages import Trained, Training, TrainingData

_VERSION = 1
_KEPT_SCORES_A_FRAME = 700  # for each of `batch_frames`: 280 MB on a CPU

_Utterance = tuple[Shard, int]


def train_network_sequence(
    cache: Cache, name: str, run: RunSettings, config: NetworkSequenceConfig, source: Trained
) -> Artifact:
    """Make the source's denominator lattices, and train on them."""

    def scorer(model: Model, shard: Shard) -> Iterator[tuple[slice, Scores]]:
        return _reader(model, source.data).scores_in_runs(shard)

    maker = LatticeMaker(config.lattices, config.align, scorer)
    lattices = maker.step(cache, run, source)

    def work(training: Training) -> None:
        task = _SequenceTask(training, config, maker, lattices.folder)
        figures = {"lattices": task.lattices.report(name), "before": task.evaluate()}
        training.history = learn(training.workspace, task, config, run.seed)
        task.use(None)
        training.save(**figures)

    settings = {"stage": config.training_settings(), **learning_inputs(run, config)}
    return source.next_step(cache, run, name, _VERSION, settings, work, lattices=lattices)


class _Reader(Protocol):
    """A model's trained part, with its way to read the training speech. Dropout is off."""

    @property
    def module(self) -> nn.Module: ...

    @property
    def uses_all_parameters(self) -> bool: ...

    def scores_in_runs(self, shard: Shard) -> Iterator[tuple[slice, Scores]]:
        """Runs of utterances and their scores, computed once for the alignment and the search."""

    def log_likelihoods(self, forward: Forward, utterances: list[_Utterance]) -> Tensor:
        """[frames, pdfs] of the utterances end to end. `forward` calls the module."""


def _reader(model: Model, data: TrainingData) -> _Reader:
    if isinstance(model.acoustic, EncoderSystem):
        return EncoderReader(model.acoustic, data)
    return _NetworkReader(model)


class _NetworkReader:
    def __init__(self, model: Model) -> None:
        self._model, self.module = model, network_of(model)
        self.uses_all_parameters = self.module.config.module is None
        self._resident: dict[Shard, Tensor] = {}

    def scores_in_runs(self, shard: Shard) -> Iterator[tuple[slice, Scores]]:
        scores = network_scores(self._model, shard)
        offsets = offsets_of(scores.lengths).tolist()
        kept = _KEPT_SCORES_A_FRAME * batch_frames(scores.device)
        for run in group_rows(scores.lengths, kept // scores.num_pdfs):
            matrix = scores.block(slice(offsets[run.start], offsets[run.stop]))
            yield run, MatrixScores(matrix, scores.lengths[run])

    def log_likelihoods(self, forward: Forward, utterances: list[_Utterance]) -> Tensor:
        network = self.module.eval()
        for layer in network.modules():
            if isinstance(layer, nn.RNNBase):  # cuDNN has their gradient only in training mode
                layer.train().dropout = 0.0
        lengths = np.array([shard.lengths[index] for shard, index in utterances])
        parts = [self._features(shard)[shard.frames_of(index)] for shard, index in utterances]
        spans = np.column_stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)])
        padded = forward(network.windows(torch.cat(parts), spans, spans)).flatten(0, 1)
        if len(lengths) > 1:
            rows = ranges(lengths.max() * np.arange(len(lengths)), lengths)
            padded = padded.index_select(0, to_device(rows, padded.device))
        return padded - network.log_priors

    def _features(self, shard: Shard) -> Tensor:
        """A shard's inputs. To make room, evict the previous group's first."""
        if shard not in self._resident:
            kind = self.module.config.input
            self._resident[shard] = network_inputs(self._model, kind, shard)
            kept = self._resident.values()
            while len(kept) > 1 and sum(map(len, kept)) > RESIDENT_FRAMES:
                del self._resident[next(iter(self._resident))]
        return self._resident[shard]


class _SequenceTask(Task):
    """The objective per frame, negated, as a loss. Dropout is off, and the priors stay."""

    def __init__(
        self, training: Training, config: NetworkSequenceConfig, maker: LatticeMaker, first: Path
    ) -> None:
        self._training, self._config, self._maker, self._first = training, config, maker, first
        model = training.model
        self._reader = _reader(model, training.data)
        self.module = self._reader.module
        phones = model.language.phones
        self._criterion = Criterion(config.criterion, model.transitions, phones, training.engine)
        held_out = HeldOut(FeatureStore(training.data.features.folder), config.held_out_share)
        self._is_held_out = {shard: held_out.of(shard) for shard in training.shards}
        self.renewals = config.lattices.at_iterations
        self.uses_all_parameters = self._reader.uses_all_parameters
        self.use(None)
        own = np.concatenate([shard.lengths[~held] for shard, held in self._is_held_out.items()])
        frames, utterances = (all_sum(np.array([own.sum(), len(own)])) / world().size).tolist()
        self.steps = max(min(round(frames / config.batch_frames), int(utterances)), 1)

    def renew(self, folder: Path) -> None:
        self._maker.write(self._training, folder)

    def use(self, folder: Path | None) -> None:
        self.lattices = Denominators(self._training.shards, folder or self._first)

    def losses(self, forward: Forward, iteration: int, first: int) -> Iterator[Tensor]:
        entropy = [self._training.run.seed, iteration, world().rank]
        order = self._shuffled(np.random.default_rng(entropy))
        lengths = np.array([shard.lengths[index] for shard, index in order], int)
        for run in even_runs(lengths, self.steps)[first:]:
            yield -self._objective(forward, order[run]) / self._config.batch_frames

    @torch.no_grad()
    def evaluate(self) -> Fields:
        sums = np.zeros(2)
        for shard, is_held_out in self._is_held_out.items():
            for index in np.flatnonzero(is_held_out & shard.is_aligned).tolist():
                found = self._objective(self.module, [(shard, index)])
                sums += shard.lengths[index], float(found)
        frames, objective = all_sum(sums).tolist()
        return {HELD_OUT_LOSS: -objective / frames} if frames else {}

    def _shuffled(self, random: np.random.Generator) -> list[_Utterance]:
        """The utterances, shuffled within groups of shards whose features fit in memory."""
        shards = [self._training.shards[i] for i in random.permutation(len(self._training.shards))]
        order: list[_Utterance] = []
        for run in group_rows(np.array([each.lengths.sum() for each in shards]), RESIDENT_FRAMES):
            own = [
                (s, i) for s in shards[run] for i in np.flatnonzero(~self._is_held_out[s]).tolist()
            ]
            order += [own[index] for index in random.permutation(len(own))]
        return order

    def _objective(self, forward: Forward, utterances: list[_Utterance]) -> Tensor:
        if not utterances:  # this rank still takes its part in the step
            return 0 * self._reader.log_likelihoods(forward, [(self._training.shards[0], 0)]).sum()
        return sequence_objective(
            self._reader.log_likelihoods(forward, utterances),
            np.array([shard.lengths[index] for shard, index in utterances]),
            self._criterion,
            lambda index: self.lattices.read(*utterances[index]),
        )
