"""The speed of the training loop, beside that of bare steps on one batch that is in memory.

    python -m benchmarks.network_step exp/mini/.cache/network-frames-*/output

The loop's time has all that it does: reading, shuffling, masking, its checks and its checkpoints.
The two take turns, and the best round of each counts.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from asrkit.io.stored import Fields
from asrkit.kernels.parallel import available_cores, thread_budget, torch_threads
from asrkit.nnet.batches import FrameBatches
from asrkit.nnet.optimizers import make_optimizer
from asrkit.pipeline.cache import Workspace
from asrkit.pipeline.recipes import compose_recipe, to_dataclass
from asrkit.recipe.config import register_schemas
from asrkit.training.nnet.config import NetworkStageConfig
from asrkit.training.nnet.frames import LEARNED, FrameStore
from asrkit.training.nnet.loop import learn
from asrkit.training.nnet.stage import FrameTask, new_network

_STEPS, _ROUNDS = {"tdnn": 100, "dbn": 400, "pnorm": 200}, 3


class _Unevaluated(FrameTask):
    def evaluate(self) -> Fields:
        return {}


def in_the_loop(config: NetworkStageConfig, frames: FrameStore, steps: int) -> float:
    task = _Unevaluated(new_network(config, frames, 0), frames, config, 0, print)
    task.steps = min(steps, task.steps)
    with TemporaryDirectory() as folder:
        started = time.perf_counter()
        learn(Workspace("benchmark", Path(folder)), task, config, 0)
        return (time.perf_counter() - started) / task.steps


def in_memory(config: NetworkStageConfig, frames: FrameStore, steps: int) -> float:
    network = new_network(config, frames, 0)
    optimizer = make_optimizer(network, config.optimizer, lambda each: each)
    batches = FrameBatches(frames.files(LEARNED), config.batch, network.context)
    (windows, targets), started = next(batches.shuffled([0])), time.perf_counter()
    with torch_threads():
        for _ in range(steps):
            optimizer.zero_grad()
            (-network(windows, config.batch.stride, targets).mean()).backward()
            optimizer.step()
    return (time.perf_counter() - started) / steps


def main() -> None:
    register_schemas()
    frames = FrameStore(Path(sys.argv[1]))
    for kind, steps in _STEPS.items():
        recipe = compose_recipe(["recipe=mini_librispeech", f"stage@stages.dnn={kind}"], ())
        config = replace(to_dataclass(recipe.stages.dnn), iterations=1, grow=False)
        config.loop.precision = "float32"
        with thread_budget(available_cores()):
            in_memory(config, frames, 5)
            kinds = in_memory, in_the_loop
            rounds = [[run(config, frames, steps) for run in kinds] for _ in range(_ROUNDS)]
        bare, whole = map(min, zip(*rounds, strict=True))
        print(f"{kind}: {1e3 * whole:.1f} ms, {1e3 * bare:.1f} ms in memory: {bare / whole:.0%}")


if __name__ == "__main__":
    main()
