"""The steps that train a sigmoid network's layers as RBMs, one on top of another."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import islice

import torch
from torch import Tensor, nn

from asrkit.io.stored import Fields, Format
from asrkit.nnet.batches import FrameBatches
from asrkit.nnet.bodies import Stack
from asrkit.nnet.config import OptimizerConfig, ScheduleConfig
from asrkit.nnet.model import Network
from asrkit.nnet.rbm import Rbm
from asrkit.nnet.state import load_module_arrays, module_arrays
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import is_leader, mean_of_ranks
from asrkit.training.nnet.config import NetworkStageConfig
from asrkit.training.nnet.frames import LEARNED, FrameStore
from asrkit.training.nnet.loop import Forward, Task, learn

_VERSION = 1
_LAYER, _LAYER_FILE = Format("asrkit-rbm", 1), "layer.safetensors"
_MEAN_BATCHES = 10  # that give the visible units their first biases


def pretrain(
    cache: Cache,
    name: str,
    network: Network,
    frames: Artifact,
    config: NetworkStageConfig,
    inputs: Fields,
) -> tuple[list[Artifact], list[list[Fields]]]:
    """Pretrain in place, given `learning_inputs`. Return each layer's step and its history."""
    body = network.body
    results, histories = list[Artifact](), []
    assert isinstance(body, Stack)
    batches = FrameBatches(FrameStore(frames.folder).files(LEARNED), config.batch, network.context)
    parts = "network", "batch", "pretrain", "loop"
    inputs = inputs | {"frames": frames.digest} | {x: asdict(getattr(config, x)) for x in parts}
    for index, layer in enumerate(body.hidden):

        def work(workspace: Workspace, index: int = index, layer: nn.Module = layer) -> None:
            task = _RbmTask(network, index, batches, inputs["seed"])
            settings = _settings(config, is_gaussian=not index)
            history = learn(workspace, task, settings, inputs["seed"])
            if is_leader():
                arrays = module_arrays(layer, "")
                _LAYER.write_arrays(workspace.folder / _LAYER_FILE, arrays, {"history": history})

        below = {"below": [each.digest for each in results]}
        results.append(cache.shared_step(f"{name} rbm {index + 1}", _VERSION, inputs | below, work))
        arrays, fields = _LAYER.read_arrays(results[-1].folder / _LAYER_FILE)
        load_module_arrays(layer, arrays, "")
        histories.append(fields["history"])
    return results, histories


def _settings(config: NetworkStageConfig, is_gaussian: bool) -> NetworkStageConfig:
    """The loop's settings. Ranks share each gradient, as the RBM's guard needs equal weights."""
    own = config.pretrain
    rate = own.gaussian_learning_rate if is_gaussian else own.learning_rate
    return replace(
        config,
        iterations=own.iterations,
        optimizer=OptimizerConfig("sgd", rate, own.weight_decay, own.momentum),
        schedule=ScheduleConfig("exponential", final_share=1.0),
        loop=replace(config.loop, average_every=0),
    )


class _RbmTask(Task):
    def __init__(self, network: Network, index: int, batches: FrameBatches, seed: int) -> None:
        assert isinstance(network.body, Stack)
        self._network, self._body, self._index = network, network.body, index
        self._batches = batches
        self._seed = seed
        layer = network.body.hidden[index]
        assert isinstance(layer, nn.Linear)
        means = mean_of_ranks(torch.cat(list(islice(self._visible(0, 0), _MEAN_BATCHES))).mean(0))
        self.module = self._rbm = Rbm(layer, not index, means)
        self.steps = len(batches)

    def losses(self, forward: Forward, iteration: int, first: int) -> Iterator[Tensor]:
        return map(forward, self._visible(iteration, first))

    def evaluate(self) -> Fields:
        return {"shrinkings": round(float(self._rbm.shrinkings))}

    def _visible(self, iteration: int, first: int) -> Iterator[Tensor]:
        for windows, _ in self._batches.shuffled([self._seed, iteration, self._index], first):
            with torch.no_grad():
                inputs = self._network.normalized(windows)
                visible = self._body.below(self._index, inputs, self._batches.config.stride)
            yield visible
