import numpy as np
import soundfile
import soxr
from lhotse import CutSet

from asrkit.data.corpus import whole_file_cut
from asrkit.recipe.survey import survey


def test_telephone_speech_counts_as_8_khz_at_any_rate(tmp_path):
    noise, cuts = np.random.default_rng(0).normal(0, 0.1, 32000), []
    for name, samples in {"wide": noise, "narrow": soxr.resample(noise, 8000, 16000)}.items():
        soundfile.write(tmp_path / f"{name}.wav", samples, 16000)
        cuts.append(whole_file_cut(name, tmp_path / f"{name}.wav", name, ["hello", "there"]))
    CutSet.from_cuts(cuts).to_file(tmp_path / "cuts.jsonl")
    assert survey(tmp_path / "cuts.jsonl").rates.tolist() == [16000, 8000]
