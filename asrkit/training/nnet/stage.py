"""The stage that trains a network to tell each frame's pdf, by cross-entropy."""

from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.acoustic.network import NetworkSystem
from asrkit.io.stored import Fields
from asrkit.kernels.parallel import torch_threads
from asrkit.nnet.batches import FrameBatch, FrameBatches, masked
from asrkit.nnet.bodies import Stack
from asrkit.nnet.model import Network, share_subclasses
from asrkit.nnet.own_body import source_digest
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import all_sum, mean_of_ranks, world
from asrkit.training.config import RunSettings
from asrkit.training.nnet.config import NetworkStageConfig
from asrkit.training.nnet.frames import HELD_OUT, LEARNED, FrameStore, SpeedCopies, write_frames
from asrkit.training.nnet.loop import HELD_OUT_LOSS, Forward, Task, learn, learning_inputs
from asrkit.training.nnet.pretraining import pretrain
from asrkit.training.stages import Trained, TrainingData

_VERSION = 1
_SAMPLE_FRAMES = 200_000  # for the priors, and for the held-out figures
_LEAST_PRIOR = 0.01  # as a share of the mean one. Less would make an unseen pdf score well.


def train_network(
    cache: Cache,
    name: str,
    run: RunSettings,
    config: NetworkStageConfig,
    source: Trained,
    copies: list[TrainingData],
) -> Artifact:
    """Store the frames, pretrain and train. The seconds include those of the speed copies."""
    source_digest(config.network)  # an unknown module is named before the work
    stored = write_frames(cache, run, config, source, copies)
    frames = FrameStore(stored.folder)
    earlier, figures = [stored], {}
    network = new_network(config, frames, run.seed)
    inputs = learning_inputs(run, config) | {"code": source_digest(config.network, network)}
    if config.pretrain.iterations:
        layers, figures["pretraining"] = pretrain(cache, name, network, stored, config, inputs)
        earlier += layers

    def work(workspace: Workspace) -> None:
        speech = SpeedCopies(workspace, run, config, source, copies)
        speech.read_alignments(stored.folder)
        training = speech.training
        training.change(acoustic=NetworkSystem.after(training.gmms, network))
        task = FrameTask(network, frames, config, run.seed, speech.realign)
        training.history = learn(workspace, task, config, run.seed)
        with torch_threads():
            task.estimate_priors()
        training.save(**figures)

    inputs["stage"] = config.training_settings()
    inputs["from"] = [each.digest for each in (source.result, *earlier)]
    result = cache.shared_step(name, _VERSION, inputs, work)
    earlier += [copy.features for copy in copies[1:]]
    return result._replace(seconds=result.seconds + sum(each.seconds for each in earlier))


def new_network(config: NetworkStageConfig, frames: FrameStore, seed: int) -> Network:
    sizes = share_subclasses(frames.counts, config.network.subclasses)
    torch.default_generator.manual_seed(seed)
    network = Network(config.network, len(frames.mean), sizes)
    network.mean.copy_(frames.mean)
    network.scale.copy_(frames.scale)
    return network.to(world().device)


def log_priors(posteriors: Tensor) -> Tensor:
    """Log priors from batches' mean posteriors, which unlike counts share the network's bias."""
    return mean_of_ranks(posteriors.mean(0)).clamp(min=_LEAST_PRIOR / posteriors.shape[1]).log()


class FrameTask(Task):
    """Cross-entropy on frames. `realign` writes the network's own alignment into a folder."""

    def __init__(
        self,
        network: Network,
        frames: FrameStore,
        config: NetworkStageConfig,
        seed: int,
        realign: Callable[[Path], None],
    ) -> None:
        self.module = self._network = network
        self._frames, self._config, self._seed, self._realign = frames, config, seed, realign
        self.renewals = config.align.at_iterations
        self.uses_all_parameters = not config.grow and config.network.module is None
        self.use(None)
        self.steps = len(self._learned)

    def renew(self, folder: Path) -> None:
        self.estimate_priors()
        self._realign(folder)

    def use(self, folder: Path | None) -> None:
        config, context = self._config.batch, self._network.context
        self._learned = FrameBatches(self._frames.files(LEARNED, folder), config, context)
        self._held_out = FrameBatches(self._frames.files(HELD_OUT, folder), config, context)

    def losses(self, forward: Forward, iteration: int, first: int) -> Iterator[Tensor]:
        self._network.train()
        for step, batch in enumerate(self._learned.shuffled([self._seed, iteration], first), first):
            if self._config.grow and iteration == 1:
                self._grow(step)
            yield self.loss(forward, batch)

    def loss(self, forward: Forward, batch: FrameBatch) -> Tensor:
        config = self._config.batch
        windows = masked(
            batch.windows, self._network.mean, config.mask_frames, config.mask_features
        )
        return -forward(windows, config.stride, batch.targets).mean()

    def evaluate(self) -> Fields:
        if not self._held_out.files.frames:
            return {}
        sums = np.zeros(3)
        for log_posteriors, targets in self._sample(self._held_out):
            loss = nn.functional.nll_loss(log_posteriors, targets, reduction="sum")
            sums += len(targets), float(loss), int((log_posteriors.argmax(1) == targets).sum())
        frames, loss_sum, right = all_sum(sums).tolist()
        return {HELD_OUT_LOSS: loss_sum / frames, "held_out_accuracy": 100 * right / frames}

    def estimate_priors(self) -> None:
        means = torch.stack([each.exp().mean(0) for each, _ in self._sample(self._learned)])
        self._network.log_priors.copy_(log_priors(means))

    def _sample(self, batches: FrameBatches) -> Iterator[tuple[Tensor, Tensor]]:
        config = self._config.batch
        self._network.eval()
        count = -(-_SAMPLE_FRAMES // (config.frames * world().size))
        for windows, targets in islice(batches.shuffled([self._seed, 0]), count):
            with torch.no_grad():
                log_posteriors = self._network(windows, config.stride)
            yield log_posteriors.flatten(0, 1), targets.flatten()

    def _grow(self, step: int) -> None:
        """A new layer goes on top, so the output layer starts again."""
        body, layers = self._network.body, self._config.network.layers
        assert isinstance(body, Stack)
        before, body.depth = (
            min(1 + 2 * (layers - 1) * done // self.steps, layers) for done in (step, step + 1)
        )
        if body.depth != before:
            with torch.random.fork_rng(devices=[]):  # alike on all ranks
                torch.default_generator.manual_seed(self._seed + body.depth)
                body.reset_output()
