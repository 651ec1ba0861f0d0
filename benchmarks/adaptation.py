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

from asrkit.acoustic.adaptation import AdaptedBatch, Adapter
from asrkit.acoustic.adaptation.normalization import Normalization
from asrkit.decoding.decoder import Decoder
from asrkit.devices import batch_frames
from asrkit.features.batch import Batch
from asrkit.kernels.parallel import available_cores, thread_budget
from asrkit.kernels.ragged import group_rows, rows_of
from asrkit.model.folder import load_model
from asrkit.model.model import Model
from asrkit.seam import Posteriors, Scores
from asrkit.speech.corpus import Given, Speech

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
        columns = baseline.front_end.extractor.width
        plain = [each.with_features(each.features[:, :columns].clone()) for each in warped]
        posteriors = _posteriors(baseline, plain)
        frames = sum(len(each.features) for each in plain)
        print(f"{frames:,} frames of {sum(len(each.speaker_frames) for each in plain)} speakers\n")
        print("| Stage | Seconds | Gain in log-likelihood a frame |\n|---|---|---|")
        for stage in (*_STAGES, _WARPING):
            model = load(stage)
            batches = warped if model.front_end.extractor.warps else plain
            adapt, started = Adapter(model), time.perf_counter()
            outcomes = [
                adapt(batch, partial(_given, own), 1)[1]
                for batch, own in zip(batches, posteriors, strict=True)
            ]
            gain = sum(each.gain for each in outcomes) / sum(each.frames for each in outcomes)
            print(f"| {stage} | {time.perf_counter() - started:.1f} | {gain:.2f} |", flush=True)


def _batches(manifest: Path, model: Model) -> list[Batch]:
    speech = Speech(Given(str(manifest), cuts_silence=True), model.front_end.extractor)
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


def _posteriors(model: Model, batches: list[Batch]) -> list[Posteriors]:
    assert model.graph is not None and model.search is not None
    decoder, setting = Decoder(model, model.graph, model.search), (model.acoustic, Normalization())
    return [decoder.posteriors(AdaptedBatch.start(model.front_end, b, *setting)) for b in batches]


def _given(posteriors: Posteriors, _: Scores) -> Posteriors:
    return posteriors


if __name__ == "__main__":
    main()
