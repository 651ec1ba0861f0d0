"""The time of a step of lattice-free MMI, and the loss's share of it.

    python -m benchmarks.chain_step [--device cuda] [--jobs N] [key=value ...]

The settings are those of mini-LibriSpeech's stage `chain`. The features are random, and so are the
phones, which give a denominator of about the real one's size.
"""

import argparse
import time
from collections.abc import Callable, Sequence

import numpy as np
import torch

from asrkit.devices import find_device
from asrkit.kernels.parallel import count_jobs
from asrkit.nnet.factorized import SUBSAMPLING, FactorizedOutput, FactorizedTdnn
from asrkit.nnet.memory import keep_freed_memory
from asrkit.recipe.api import read_settings
from asrkit.sequence.lattice_free.numerators import TimedPhones
from asrkit.sequence.lattice_free.objective import LatticeFreeMmi
from asrkit.sequence.lattice_free.phone_graph import PhoneCounts, PhoneGraph, PhoneSequences
from asrkit.training.chain.config import ChainStageConfig
from asrkit.tree.tree import Tree

_UTTERANCES, _PHONES, _PHONE_FRAMES, _SUCCESSORS = 1500, 130, 9, 9
_STEPS = 10


def step_figures(device: torch.device, overrides: Sequence[str] = ()) -> dict[str, float]:
    config = read_settings(["recipe=mini_librispeech", "out=unused", *overrides]).stages["chain"]
    assert isinstance(config, ChainStageConfig)
    kinds, random = config.tree.leaves // 2, np.random.default_rng(0)
    successors = random.integers(1, kinds + 1, (kinds + 1, _SUCCESSORS))
    columns = [np.ones(_UTTERANCES, int)]
    for _ in range(_PHONES - 1):
        columns.append(successors[columns[-1], random.integers(_SUCCESSORS, size=_UTTERANCES)])
    phones = PhoneSequences(np.column_stack(columns).ravel(), np.full(_UTTERANCES, _PHONES))
    tree = Tree.monophone(np.arange(kinds + 1), np.append(0, np.full(kinds, 2)))
    graph = PhoneGraph(PhoneCounts.of(phones), tree, config.criterion.long_histories)
    durations = np.full(len(phones.phones), _PHONE_FRAMES)
    timed = TimedPhones(graph, phones, durations, config.criterion.tolerance_frames)
    mmi = LatticeFreeMmi(graph, config.criterion.leak)

    lengths = np.full(config.batch.chunks, config.batch.chunk_frames)
    places = np.arange(0, lengths[0], SUBSAMPLING)
    frames = np.full(len(lengths), len(places))
    features = torch.randn(int(lengths.sum()), config.network.mel_bins, device=device)
    body = FactorizedTdnn(config.network).to(device)
    outputs = [FactorizedOutput(config.network, tree.num_pdfs).to(device) for _ in range(2)]
    scores = torch.randn(int(frames.sum()), tree.num_pdfs, device=device, requires_grad=True)

    def network() -> torch.Tensor:
        with torch.autocast(device.type, torch.bfloat16, enabled=device.type == "cuda"):
            hidden = body(features, lengths)
            return (outputs[0](hidden) + outputs[1](hidden).log_softmax(1)).sum()

    def loss() -> torch.Tensor:
        numerators = timed.numerators(np.arange(len(frames)), np.tile(places, len(frames)), frames)
        return mmi(scores, frames, numerators).total

    def milliseconds(work: Callable[[], torch.Tensor]) -> float:
        times = []
        for _ in range(_STEPS):
            started = time.perf_counter()
            (total := work()).backward()
            assert (total + scores.new_zeros(())).isfinite()  # which waits for the device
            times.append(time.perf_counter() - started)
        return round(1e3 * float(np.median(times)), 1)

    keep_freed_memory()
    size = {"states": graph.num_states, "arcs": len(graph.sources)}
    return {**size, "network_ms": milliseconds(network), "loss_ms": milliseconds(loss)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--jobs", type=int)
    options = parser.parse_intermixed_args()
    torch.set_num_threads(count_jobs(options.jobs))
    print(step_figures(find_device(options.device), options.overrides))


if __name__ == "__main__":
    main()
