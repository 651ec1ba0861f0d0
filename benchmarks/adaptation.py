"""How long each kind of adaptation takes for a whole set, once its posteriors are known.

    python -m benchmarks.adaptation RUN [--set dev]

RUN is the folder of a recipe such as `mini_librispeech_adaptation`. A time covers all from the base
features to the adapted features or models: the front end, the statistics and the estimate.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

from asrkit.acoustic.interface import FirstPass
from asrkit.devices import batch_frames
from asrkit.features.batch import Batch
from asrkit.kernels.parallel import available_cores, thread_budget
from asrkit.kernels.ragged import group_rows, rows_of
from asrkit.model.folder import load_model
from asrkit.model.model import Model
from asrkit.recognizer.recognizer import Recognizer
from asrkit.seam import Posteriors, Scores
from asrkit.speech.corpus import CorpusInput, CorpusReader
from asrkit.speech.noise import find_speech

_BASELINE, _WARPING = "tri2", "vtln"
_STAGES = ("fmllr", "projecting", "linear_vtln", "exponential", "mllr", "class_fmllr", "fast_vtln")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--set", default="dev")
    options = parser.parse_args()

    def load(stage: str) -> Model:
        return load_model(options.run / stage / "model", torch.device("cpu"))

    with thread_budget(available_cores()):
        warped = _batches(options.run / f"data/{options.set}.cuts.jsonl", load(_WARPING))
        baseline = load(_BASELINE)
        columns = baseline.extractor.width
        plain = [each.with_features(each.features[:, :columns].clone()) for each in warped]
        posteriors = _posteriors(options.run / _BASELINE / "model", plain)
        frames = sum(len(each.features) for each in plain)
        print(f"{frames:,} frames of {sum(len(each.speaker_frames) for each in plain)} speakers\n")
        print("| Stage | Seconds | Gain in log-likelihood a frame |\n|---|---|---|")
        for stage in (*_STAGES, _WARPING):
            model = load(stage)
            batches = warped if model.extractor.warps else plain
            started = time.perf_counter()
            outcomes = [
                model.acoustic.scores(
                    batch, FirstPass(partial(_given, own), model.silence_pdfs, 1)
                ).outcome
                for batch, own in zip(batches, posteriors, strict=True)
            ]
            gain = sum(each.gain for each in outcomes) / sum(each.frames for each in outcomes)
            print(f"| {stage} | {time.perf_counter() - started:.1f} | {gain:.2f} |", flush=True)


def _batches(manifest: Path, model: Model) -> list[Batch]:
    speech = CorpusReader(CorpusInput(str(manifest), cutter=find_speech), model.extractor)
    speakers = [each.batch for each in speech.by_speaker()]
    runs = group_rows(
        np.array([len(each.features) for each in speakers]), batch_frames(torch.device("cpu"))
    )
    return [
        Batch(
            torch.cat([each.features for each in speakers[run]]),
            np.concatenate([each.lengths for each in speakers[run]]),
            rows_of(np.array([len(each.lengths) for each in speakers[run]])),
        )
        for run in runs
    ]


def _posteriors(folder: Path, batches: list[Batch]) -> list[Posteriors]:
    decoder = Recognizer.load(folder)._decoder
    return [decoder.posteriors(decoder.acoustic.scores(batch).scores) for batch in batches]


def _given(posteriors: Posteriors, _: Scores) -> Posteriors:
    return posteriors


if __name__ == "__main__":
    main()
