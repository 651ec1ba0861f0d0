import numpy as np
import soundfile
import soxr
from lhotse import CutSet

from asrkit.data.forms import read_utterances
from asrkit.recipe.sizing import survey


def test_telephone_speech_counts_as_8_khz_at_any_rate(tmp_path):
    noise, cuts = np.random.default_rng(0).normal(0, 0.1, 32000), []
    for name, samples in {"wide": noise, "narrow": soxr.resample(noise, 8000, 16000)}.items():
        soundfile.write(tmp_path / f"{name}.wav", samples, 16000)
        (tmp_path / f"{name}.txt").write_text("hello there")
        cuts += read_utterances(tmp_path / f"{name}.wav").cuts
    CutSet.from_cuts(cuts).to_file(tmp_path / "cuts.jsonl")
    assert survey(tmp_path / "cuts.jsonl").rates.tolist() == [16000, 8000]
