"""The AN4 recipe on the real corpus."""

import shutil

import jiwer
import pytest
import soundfile

from asrkit import Recognizer
from tests.recipes.harness import STAGES, asrkit, audio_of, said, scores, sentences, skipped

# Another CPU's rounding moves an error rate by up to about a point, which these allow for.
BEST_WER_LIMITS = {"mono": 13.0, "tri1": 10.5, "tri2": 10.5, "tri3": 5.9}


def error_rate(references, hypotheses):
    return 100 * jiwer.wer(list(references.values()), [hypotheses[name] for name in references])


@pytest.mark.parametrize("stage", STAGES)
def test_error_rates_are_no_worse(stage, an4_run):
    assert scores(an4_run, stage)["best_wer"] <= BEST_WER_LIMITS[stage]


def test_the_fixed_weights_are_nearly_the_best(an4_run):
    assert scores(an4_run, "tri3")["wer"] <= 6.5


def test_nearly_all_of_the_corpus_is_used(an4_run):
    assert len(skipped(an4_run)) <= 5
    assert scores(an4_run, "tri3")["words"] == 773


@pytest.mark.parametrize("stage", STAGES)
def test_the_reported_rate_is_that_of_the_hypotheses(stage, an4_run, an4_root):
    folder, reported = an4_run / stage / "decode/test", scores(an4_run, stage)["wer"]
    hypotheses = sentences((folder / "hyp.txt").read_text())
    assert error_rate(said(an4_root, "test"), hypotheses) == pytest.approx(reported, abs=0.005)
    outcome = asrkit("score", an4_run / "data/test.txt", folder / "hyp.txt").succeeded()
    assert outcome.output.startswith(f"WER {reported:.2f}%")


def test_a_copied_model_transcribes_single_files(an4_run, an4_root, tmp_path):
    model = shutil.copytree(an4_run / "tri3/model", tmp_path / "model")
    for path in model.iterdir():
        assert not any(bytes(place) in path.read_bytes() for place in (an4_run, an4_root))
    references = said(an4_root, "test")
    outcome = asrkit("transcribe", model, *(audio_of(an4_root, name) for name in references))
    assert error_rate(references, sentences(outcome.succeeded().output)) <= 10


def test_word_times_are_ordered_and_inside_the_audio(an4_run, an4_root):
    recognizer = Recognizer.load(an4_run / "tri3/model")
    for name in list(said(an4_root, "test"))[::5]:
        path = audio_of(an4_root, name)
        words = recognizer.transcribe(path).words
        times = [0, *(t for word in words for t in (word.start, word.end))]
        assert words and times == sorted(times) and times[-1] <= soundfile.info(path).duration
        assert all(0.029 < word.end - word.start < 2 for word in words)


def test_the_later_stages_are_no_worse(an4_run, an4_root, tmp_path):
    out = shutil.copytree(an4_run, tmp_path / "out")
    brief = "stages.sgmm.iterations=12", "stages.sgmm_mmi.iterations=2", "report=false"
    brief += "stages.dnn={iterations:3,augment:{speeds:[]}}", "until=dnn"
    asrkit("run", "recipe=an4", f"corpus.root={an4_root}", f"out={out}", *brief).succeeded()
    for stage in "tri3_mmi", "sgmm", "sgmm_mmi":
        assert scores(out, stage)["best_wer"] <= 6.5
    assert scores(out, "dnn")["best_wer"] <= 8.5  # from a sixth of its usual training
