"""The steps of `make gpu-check` that need asrkit. Each has a process, and leaves its figures.

    python -m benchmarks.gpu.measures NAME WORK FIGURES.json [DEVICE ENGINE]

WORK holds the unpacked kit. Times are wall-clock, after a warm-up that compiles the kernels.
"""

import json
import platform
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import soundfile
import torch

from asrkit import Recognizer
from asrkit.cli.main import main as asrkit
from asrkit.decoding.decoder import Decoder
from asrkit.devices import batch_frames, find_device
from asrkit.encoder.config import PretrainedConfig
from asrkit.encoder.pretrained import Encoder, identify
from asrkit.features.batch import Batch
from asrkit.installation import has_k2, try_import
from asrkit.io.audio import read_audio
from asrkit.kernels.parallel import available_cores, ordered_map, thread_budget
from asrkit.kernels.ragged import group_rows
from asrkit.model.ready import ENGLISH
from asrkit.pipeline.recipes import compose_recipe, to_dataclass
from asrkit.ranks.world import World, entered
from asrkit.recipe.config import register_schemas
from asrkit.scoring.error_rate import score
from asrkit.scoring.transcripts import read_transcripts
from asrkit.search.tensor import engine as tensor_engine
from asrkit.search.tensor.steps import TensorSteps
from asrkit.training.nnet.frames import FrameStore
from benchmarks.chain_step import step_figures
from benchmarks.gpu import KIT, LM
from benchmarks.gpu.encoders import write_random_whisper
from benchmarks.network_step import in_the_loop

Figures = dict[str, Any]

_RATE = 16000
# Of the speech, as new speakers, on a GPU: two hours, or less for engines that are slower there.
_GPU_COPIES = {"tensor": 10, "k2": 3, "native": 3, "unfused": 1}
_LEFT_OUT = "tri3_mmi", "sgmm", "pnorm", "combine"  # of the recipe; the device tests run them
_NETWORK_STEPS = 100


class Setting(NamedTuple):
    work: Path
    device: str = "cpu"
    engine: str = "native"  # a backend, or "unfused" for the tensor engine without Triton


def machine(_: Setting) -> Figures:
    has_gpu = torch.cuda.is_available()
    card = torch.cuda.get_device_properties(0) if has_gpu else None
    return {
        "card": card and card.name,
        "card_gb": card and round(card.total_memory / 1e9),
        "cores": available_cores(),
        "python": platform.python_version(),
        "torch": torch.__version__,
        "triton": try_import("triton").module and metadata.version("triton"),
        "k2": has_gpu and has_k2(cuda=True),
    }


def speech(setting: Setting) -> Figures:
    """Turn AN4's Opus into WAV, which its layout calls for."""

    def convert(path: Path) -> float:
        samples = read_audio(path, _RATE)
        soundfile.write(path.with_suffix(".wav"), samples, _RATE)
        path.unlink()
        return len(samples) / _RATE

    with thread_budget(available_cores()):
        seconds = sum(ordered_map(convert, list((setting.work / "an4").rglob("*.opus"))))
    return {"an4_minutes": round(seconds / 60, 1)}


def graph(setting: Setting) -> Figures:
    """Build the graph of `en-us` with the kit's language model. Later steps find it cached."""
    decoder = _english(setting)._decoder
    words = np.unique(decoder.graph.words).size - 1
    return {"words": words, "states": decoder.graph.num_states, "arcs": decoder.graph.num_arcs}


def _english(setting: Setting) -> Recognizer:
    engine = "tensor" if setting.engine == "unfused" else setting.engine
    return Recognizer.load(ENGLISH, setting.device, backend=engine).with_lm(KIT / LM)


def decode(setting: Setting) -> Figures:
    """`en-us` from files to words; then its search alone."""
    if setting.engine == "unfused":
        patch.object(tensor_engine, "choose_steps", return_value=TensorSteps).start()
    recognizer, said = _english(setting), read_transcripts(setting.work / "dev/text")
    decoder, device = recognizer._decoder, recognizer._model.device
    files = [setting.work / f"dev/{name}.opus" for name in said]
    speakers = [name.rsplit("-", 1)[0] for name in said]
    copies = range(_GPU_COPIES[setting.engine] if device.type == "cuda" else 1)
    seconds = len(copies) * sum(soundfile.info(file).duration for file in files)
    recognizer.transcribe(files[:2])

    started = time.perf_counter()
    named = [(copy, speaker) for copy in copies for speaker in speakers]
    found = recognizer.transcribe(files * len(copies), speakers=named)
    whole = time.perf_counter() - started
    heard = (transcript.text.split() for transcript in found)
    rates = [score(said, dict(zip(said, heard, strict=False))).wer for _ in copies]
    figures = {
        "wer": round(max(rates), 2),  # of the worst copy, which would show a race in a kernel
        "audio_seconds": round(seconds),
        "times_real_time": round(seconds / whole, 1),
    }
    if device.type == "cpu" and setting.engine == "tensor":  # which is slow, and of no interest
        return figures
    with thread_budget(available_cores()):
        last = _last_pass(decoder, files, speakers, len(copies))
    figures["last_pass_times_real_time"] = round(seconds / last, 1)
    if device.type == "cuda":
        figures["peak_gb"] = round(torch.cuda.max_memory_allocated(device) / 1e9, 1)
        if setting.engine == "tensor" and tensor_engine.choose_steps(device) is TensorSteps:
            raise RuntimeError(f"the fused kernels did not run. Without them: {figures}")
    return figures


def _last_pass(decoder: Decoder, files: list[Path], speakers: list[str], copies: int) -> float:
    """The seconds from adapted features to word lattices: the network, the search and the host."""
    extractor, device = decoder.model.extractor, decoder.model.device
    audio = ordered_map(partial(read_audio, sample_rate=_RATE), files)
    features, lengths = extractor([torch.from_numpy(samples).to(device) for samples in audio])
    numbers = np.cumsum([0, *map(str.__ne__, speakers, speakers[1:])])
    total = 0.0
    for run in group_rows(np.full(copies, len(features)), batch_frames(device)):
        count = run.stop - run.start
        owners = np.concatenate([numbers + copy * (numbers[-1] + 1) for copy in range(count)])
        scores, *_ = decoder.scores(
            Batch(features.repeat(count, 1), np.tile(lengths, count), owners)
        )
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        started = time.perf_counter()
        lattices = list(decoder.word_lattices(scores))
        total += time.perf_counter() - started
        assert all(lattice is not None for lattice in lattices)
    return total


def recipe(setting: Setting, until: str) -> Figures:
    """AN4 from a flat start."""
    out = _run_folder(setting)
    overrides = [f"corpus.root={setting.work / 'an4'}", f"out={out}", f"until={until}"]
    overrides += [f"device={setting.device}", f"search.backend={setting.engine}"]
    if asrkit(["run", "recipe=an4", *overrides, *(f"stages.{name}=null" for name in _LEFT_OUT)]):
        raise RuntimeError("the recipe failed")
    stages = json.loads((out / "results.json").read_bytes())["stages"]
    return {
        name: {
            "best_wer": stage["decode"]["test"]["best_wer"],
            "train_seconds": round(stage["seconds"], 1),
            "decode_seconds": round(stage["decode"]["test"]["seconds"], 1),
        }
        for name, stage in stages.items()
    }


def _run_folder(setting: Setting) -> Path:
    return setting.work / f"runs/{setting.device}-{setting.engine}"


def network(setting: Setting) -> Figures:
    """The training loop of mini-LibriSpeech's network, on the frames that a recipe has left."""
    register_schemas()
    frames = FrameStore(next(_run_folder(setting).glob(".cache/network-frames-*/output")))
    stage = compose_recipe(["recipe=mini_librispeech"], ()).stages.dnn
    config = replace(to_dataclass(stage), iterations=1)
    with entered(World(device=find_device(setting.device))), thread_budget(available_cores()):
        _, seconds = (in_the_loop(config, frames, steps) for steps in (5, _NETWORK_STEPS))
    return {
        "step_ms": round(1e3 * seconds, 2),
        "frames_a_second": round(config.batch.frames / seconds),
    }


def encoder(setting: Setting) -> Figures:
    """An encoder of whisper-base's shape, with random weights: run frozen, and then tuned."""
    device = find_device(setting.device)
    folder = write_random_whisper(setting.work / f"encoder-{device.type}", width=512, layers=6)
    module = Encoder(identify(PretrainedConfig(str(folder), tuned_layers=2), device)).to(device)
    files = sorted((setting.work / "dev").glob("*.opus"))[:: 1 if device.type == "cuda" else 8]
    audio = [torch.from_numpy(read_audio(path, _RATE)).to(device) for path in files]
    utterances = [each[: len(each) // 160 * 160].view(-1, 160) for each in audio]

    def tune(samples: torch.Tensor) -> torch.Tensor:
        with torch.autocast(device.type, torch.bfloat16, enabled=device.type == "cuda"):
            total = module(samples)[:, 0].sum()
        total.backward()
        return total.detach()

    def times_real_time(work: Callable[[torch.Tensor], torch.Tensor]) -> float:
        float(work(utterances[0]).sum())
        started = time.perf_counter()
        assert torch.stack([work(each).sum() for each in utterances]).isfinite().all()
        return round(sum(map(len, audio)) / _RATE / (time.perf_counter() - started), 1)

    return {
        "frozen_times_real_time": times_real_time(torch.no_grad()(module)),
        "tuned_times_real_time": times_real_time(tune),
    }


MEASURES: dict[str, Callable[[Setting], Figures]] = {
    "machine": machine,
    "speech": speech,
    "graph": graph,
    "decode": decode,
    "recipe": partial(recipe, until="dnn_smbr"),
    "gmms": partial(recipe, until="tri3"),
    "network": network,
    "encoder": encoder,
    "chain": lambda setting: step_figures(find_device(setting.device)),
}


if __name__ == "__main__":
    name, work, figures, *rest = sys.argv[1:]
    Path(figures).write_text(json.dumps(MEASURES[name](Setting(Path(work), *rest))))
