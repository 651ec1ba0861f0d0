"""The step that trains a network further on whole utterances, by a criterion over lattices."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.devices import to_device
from asrkit.io.stored import Fields
from asrkit.kernels.ragged import even_runs, group_rows, ranges
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import all_sum, world
from asrkit.sequence.autograd import sequence_objective
from asrkit.sequence.criteria import Criterion
from asrkit.speech.store import FeatureStore
from asrkit.training.alignments import read_findings
from asrkit.training.config import RunSettings
from asrkit.training.nnet.config import NetworkSequenceConfig
from asrkit.training.nnet.loop import HELD_OUT_LOSS, learn
from asrkit.training.nnet.replicas import Forward
from asrkit.training.nnet.speech import HeldOut, network_inputs, network_of, network_scores
from asrkit.training.nnet.stage import learning_inputs
from asrkit.training.sequence.lattices import Denominators, make_lattices, write_lattices
from asrkit.training.shards import RESIDENT_FRAMES, Shard
from asrkit.training.stages import FINDINGS_FOLDER, Trained, save_training
from asrkit.training.state import Training

_VERSION = 1

_Utterance = tuple[Shard, int]


def train_network_sequence(
    cache: Cache, name: str, run: RunSettings, config: NetworkSequenceConfig, source: Trained
) -> Artifact:
    """Its seconds include those of the first lattices."""
    lattices = make_lattices(cache, run, config.lattices, config.align, source)

    def work(workspace: Workspace) -> None:
        training, skipped = source._replace(aligned=lattices).reopen(name, run)
        held_out = HeldOut(FeatureStore(source.data.features.folder), config.held_out_share)
        figures = Denominators(lattices.folder).report(name)
        task = _SequenceTask(name, training, config, held_out, lattices.folder, run.seed)
        more = {"lattices": figures, "before": task.judge()}
        history = learn(workspace, task, config, run.seed)
        task.use(None)
        save_training(
            replace(training, history=history), skipped, source.data, workspace.folder, more
        )

    stage = {**asdict(config), "source": None, "decode": None}
    inputs = source.inputs(run) | learning_inputs(run, config)
    result = cache.shared_step(
        name, _VERSION, inputs | {"stage": stage, "lattices": lattices.digest}, work
    )
    return result._replace(seconds=lattices.seconds + result.seconds)


class _SequenceTask:
    """Its loss is the objective per frame, negated. Dropout is off, and the priors stay."""

    def __init__(
        self,
        name: str,
        training: Training,
        config: NetworkSequenceConfig,
        held_out: HeldOut,
        first_lattices: Path,
        seed: int,
    ) -> None:
        model, self._name, self._config, self._seed = training.model, name, config, seed
        self._training, self._first, self._network = training, first_lattices, network_of(model)
        setting = model.transitions, model.language.phones, training.engine
        self._criterion = Criterion(config.criterion, *setting)
        self._is_held_out = {shard: held_out.of(shard) for shard in training.shards}
        self._resident: dict[Shard, Tensor] = {}
        self.module: nn.Module = self._network
        self.renewals = config.lattices.at_iterations
        self.uses_all_parameters = self._network.config.module is None
        self.use(None)
        own = np.concatenate([shard.lengths[~held] for shard, held in self._is_held_out.items()])
        frames, utterances = (all_sum(np.array([own.sum(), len(own)])) / world().size).tolist()
        self.steps = max(min(round(frames / config.batch_frames), int(utterances)), 1)

    def renew(self, folder: Path) -> None:
        model, config = self._training.model, self._config
        scores = (network_scores(model, shard) for shard in self._training.shards)
        write_lattices(self._name, self._training, config.lattices, config.align, scores, folder)

    def use(self, folder: Path | None) -> None:
        folder = folder or self._first
        read_findings(self._training.shards, folder / FINDINGS_FOLDER, world().device)
        self._lattices = Denominators(folder)

    def losses(self, forward: Forward, iteration: int, first: int) -> Iterator[Tensor]:
        order = self._shuffled(np.random.default_rng([self._seed, iteration, world().rank]))
        lengths = np.array([shard.lengths[index] for shard, index in order], int)
        for run in even_runs(lengths, self.steps)[first:]:
            yield -self._objective(forward, order[run]) / self._config.batch_frames

    @torch.no_grad()
    def judge(self) -> Fields:
        sums = np.zeros(2)
        for shard, is_held_out in self._is_held_out.items():
            for index in np.flatnonzero(is_held_out & shard.is_aligned).tolist():
                sums += (
                    shard.lengths[index],
                    float(self._objective(self._network, [(shard, index)])),
                )
        frames, objective = all_sum(sums).tolist()
        return {HELD_OUT_LOSS: -objective / frames} if frames else {}

    def _shuffled(self, random: np.random.Generator) -> list[_Utterance]:
        """Within groups of shards whose features fit in memory together."""
        shards = [self._training.shards[i] for i in random.permutation(len(self._training.shards))]
        order: list[_Utterance] = []
        for run in group_rows(np.array([each.lengths.sum() for each in shards]), RESIDENT_FRAMES):
            own = [
                (s, i) for s in shards[run] for i in np.flatnonzero(~self._is_held_out[s]).tolist()
            ]
            order += [own[index] for index in random.permutation(len(own))]
        return order

    def _features(self, shard: Shard) -> Tensor:
        """The oldest make way, which are those of the group before."""
        if shard not in self._resident:
            kind = self._network.config.input
            self._resident[shard] = network_inputs(self._training.model, kind, shard)
            while (
                len(self._resident) > 1 and sum(map(len, self._resident.values())) > RESIDENT_FRAMES
            ):
                del self._resident[next(iter(self._resident))]
        return self._resident[shard]

    def _objective(self, forward: Forward, utterances: list[_Utterance]) -> Tensor:
        network = self._network.eval()
        for layer in network.modules():
            if isinstance(layer, nn.RNNBase):  # cuDNN has their gradient only in training mode
                layer.train().dropout = 0.0
        if not utterances:  # this rank still takes its part in the step
            return 0 * forward(network.mean.expand(1, 2 * network.context + 1, -1)).sum()
        lengths = np.array([shard.lengths[index] for shard, index in utterances])
        parts = [
            self._features(shard).narrow(
                0, int(shard.lengths[:index].sum()), int(shard.lengths[index])
            )
            for shard, index in utterances
        ]
        spans = np.column_stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)])
        padded = forward(network.windows(torch.cat(parts), spans, spans)).flatten(0, 1)
        if len(lengths) > 1:
            rows = ranges(lengths.max() * np.arange(len(lengths)), lengths)
            padded = padded.index_select(0, to_device(rows, padded.device))
        return sequence_objective(
            padded - network.log_priors,
            lengths,
            self._criterion,
            lambda index: self._lattices.read(*utterances[index]),
        )
