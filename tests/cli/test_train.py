"""`asrkit train`, on folders of recordings with transcripts as people write them."""

import gzip
import shlex
import shutil

import numpy as np
import pytest
import soundfile
import soxr

from asrkit.scoring.error_rate import score
from tests.recipes.harness import asrkit, audio_of, read_json, said, scores, sentences, skipped

QUICK = (
    "jobs=1",
    "stages.mono.iterations=6",
    "stages.mono.align.at_iterations=[2,3,4,5]",
    "stages.tri1.iterations=3",
    "stages.tri1.align.at_iterations=[2]",
)


def as_prose(text):
    first, *rest = text.capitalize().split()
    return f"“{' '.join([first + ',', *rest])}!”"


def write_folder(corpus, name, folder, count=None):
    for utterance, text in list(said(corpus, name).items())[:count]:
        path = folder / utterance.split("-")[0] / f"{utterance}.wav"
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(audio_of(corpus, utterance), path)
        path.with_suffix(".txt").write_text(as_prose(text), "utf-8")
    return folder


def words_of(model):
    return {word for word, *_ in read_json(model / "lexicon.json")["pronunciations"]}


def lm_words(out, stage):
    return set(gzip.decompress((out / stage / "log/lm.arpa.gz").read_bytes()).decode().split())


@pytest.fixture(scope="module")
def trained(tiny_corpus, tmp_path_factory):
    """With no lexicon and no LM. Each speaker has one word of their own, in place of "one"."""
    root = tmp_path_factory.mktemp("train") / "it's a=b, [c]"
    train, test = (write_folder(tiny_corpus, name, root / name) for name in ("train", "test"))
    for number, speaker in enumerate(sorted(train.iterdir())):
        path = sorted(speaker.glob("*.txt"))[0]
        *words, last = path.read_text("utf-8").strip("!”").split()
        own = last.strip(",") + last.strip(",")[-1] * (number + 1)
        path.write_text(" ".join([*words, own, "[noise]"]), "utf-8")
    command = "train", train, "--test", test, "--out", root / "out", "until=tri1", *QUICK
    command += ("corpus.held_out_share=0.15",)
    return root / "out", asrkit(*command).succeeded(), command


def test_the_next_command_that_it_prints_recognises_speech(trained, tiny_corpus):
    out, outcome, _ = trained
    *_, place, advice = outcome.output.splitlines()
    assert place == f"The model is in {out / 'model'}"
    assert "--encoder openai/whisper-base" in outcome.output
    spoken = said(tiny_corpus, "test")
    command = shlex.split(advice.removeprefix("Next: asrkit").removesuffix("AUDIO"))
    heard = asrkit(*command, *(audio_of(tiny_corpus, each) for each in spoken)).succeeded()
    hypotheses = {name: text.split() for name, text in sentences(heard.output).items()}
    assert score({name: text.split() for name, text in spoken.items()}, hypotheses).wer < 35


def test_it_reports_the_weights_that_the_model_has(trained):
    out, outcome, _ = trained
    held_out, search = scores(out, "tri1", "dev"), read_json(out / "model/search.json")
    assert f"WER {held_out['wer']:.2f} " in outcome.output and "tuned there" in outcome.output
    assert "held-out speakers" in outcome.output
    for key in "lm_weight", "word_penalty":
        assert search[key] == held_out[key] == scores(out, "final")[key]


def test_prose_is_scored_as_its_words(trained, tiny_corpus):
    out, outcome, _ = trained
    references = sentences((out / "final/decode/test/ref.txt").read_text("utf-8"))
    assert sorted(references.values()) == sorted(map(str.lower, said(tiny_corpus, "test").values()))
    assert all(word.isalpha() and word.islower() for word in words_of(out / "model") - {"<unk>"})
    assert f"WER {scores(out, 'final')['wer']:.2f} " in outcome.output
    assert (out / "data/words.unknown.txt").read_text() == "[noise] 6\n"


def test_held_out_words_reach_only_the_final_model(trained):
    out, outcome, _ = trained
    held_out = set((out / "tri1/decode/dev/ref.txt").read_text("utf-8").split())
    trained_on = (out / "data/train.txt").read_text("utf-8").lower().translate({ord(","): None})
    own = held_out & words_of(out / "model") - set(trained_on.replace("!”", "").split())
    own = {word for word in own if f"“{word} " not in trained_on}
    assert own and not own & lm_words(out, "tri1") and own <= lm_words(out, "final")
    assert "all speech" in outcome.steps_run
    parameters = (out / each / "parameters.safetensors" for each in ("model", "tri1/model"))
    assert len({path.read_bytes() for path in parameters}) == 2


def test_a_second_run_does_nothing_and_says_the_same(trained):
    _, first, command = trained
    again = asrkit(*command).succeeded()
    assert again.steps_run == set() and again.output == first.output


def test_missing_words_are_predicted_and_listed(tiny_corpus, tmp_path):
    folder = write_folder(tiny_corpus, "train", tmp_path / "corpus", 6)
    entries = (tiny_corpus / "etc/synthetic.dic").read_text().splitlines()
    removed = next(iter(said(tiny_corpus, "train").values())).split()[0]
    kept = [line for line in entries if line.split()[0].split("(")[0] != removed]
    (tmp_path / "words.dic").write_text("\n".join([*kept, "[laughter] spn"]))
    path = sorted(folder.glob("*/*.txt"))[1]
    path.write_text(path.read_text("utf-8") + " 東京", "utf-8")
    out = tmp_path / "out"
    outcome = asrkit("train", folder, "--lexicon", tmp_path / "words.dic", "--out", out, *QUICK)
    [(word, *phones)] = map(str.split, (out / "data/words.predicted.txt").read_text().splitlines())
    assert word == removed and word in words_of(out / "model")
    assert set(phones) <= {phone for line in kept for phone in line.split()[1:]}
    assert "words.predicted.txt" in outcome.succeeded().messages and "(東京)" in outcome.messages
    assert "spn" in read_json(out / "model/lexicon.json")["silence_phones"]
    assert not skipped(out)


def test_three_telephone_utterances_train_what_they_can(tiny_corpus, tmp_path):
    folder = write_folder(tiny_corpus, "train", tmp_path / "corpus", 3)
    for path in folder.glob("*/*.wav"):
        samples, rate = soundfile.read(path)
        soundfile.write(path, soxr.resample(samples, rate, 8000), 8000, "ULAW")
    outcome = asrkit("train", folder, "--out", tmp_path / "out", *QUICK).succeeded()
    assert "very little" in outcome.messages and "10 minutes" in outcome.messages
    assert "No WER" in outcome.output
    assert list(read_json(tmp_path / "out/results.json")["stages"]) == ["mono", "final"]
    assert '"sample_rate": 8000' in (tmp_path / "out/model/model.json").read_text()
    heard = asrkit("transcribe", tmp_path / "out/model", path).succeeded().output
    spoken = said(tiny_corpus, "train")[path.stem]
    assert score({"it": spoken.split()}, {"it": heard.split()[1:]}).wer <= 50


def test_odd_utterances(tiny_corpus, tmp_path):
    folder = write_folder(tiny_corpus, "train", tmp_path / "corpus", 18)
    source = sorted(folder.glob("*/*.wav"))[0]
    samples, rate = soundfile.read(source)
    hiss = np.random.default_rng(0).normal(0, 1e-3, rate)
    odd = {
        "odd/wordless": (hiss, ""),
        "odd/crowded": (samples[:rate], "seven " * 100),
        "odd/endless": (np.resize(samples, 120 * rate), "one two three"),
        "brief/second": (samples[:rate], source.with_suffix(".txt").read_text("utf-8").split()[0]),
    }
    for name, (audio, text) in odd.items():
        (folder / name).parent.mkdir(exist_ok=True)
        soundfile.write(folder / f"{name}.wav", audio, rate)
        (folder / f"{name}.txt").write_text(text, "utf-8")
    adapted = "until=tri1", "stages.tri1.fmllr.at_iterations=[1]", "corpus.held_out_share=0"
    outcome = asrkit("train", folder, "--out", tmp_path / "out", *QUICK, *adapted).succeeded()
    crowded, endless = (reason for _, reason in sorted(skipped(tmp_path / "out").items()))
    assert "more phones" in crowded and "120 s of audio is implausible" in endless
    assert "wordless" in (tmp_path / "out/data/train.txt").read_text("utf-8")
    [warning] = (line for line in outcome.messages.splitlines() if "adapt in full" in line)
    assert "brief (" in warning


def test_refusals(tiny_corpus, tmp_path):
    folder = write_folder(tiny_corpus, "train", tmp_path / "corpus", 2)
    command = "train", folder, "--out", tmp_path / "out"
    asrkit(*command, "--lm", tmp_path / "none.arpa").refused("none.arpa", "no such")
    asrkit(*command, "words.dic").refused('"words.dic" is not a setting')
    (tmp_path / "greek.dic").write_text("ναι n e\n", "utf-8")
    asrkit(*command, "--lexicon", tmp_path / "greek.dic").refused("greek.dic", "same language")
    for path in folder.glob("*/*.txt"):
        path.write_text("[noise] ...")
    asrkit(*command).refused("have no words")
    (tmp_path / "out/model").mkdir()
    (tmp_path / "out/model/mine.txt").write_text("mine")
    asrkit(*command).refused(tmp_path / "out/model", "not written by asrkit")


def test_it_takes_the_flags_that_transcribe_and_align_have(tmp_path):
    command = "train", tmp_path, "--out", tmp_path / "out", "--jobs", 7, "--device", "cuda:1"
    lines = asrkit(*command, "--show").succeeded().output.splitlines()
    assert {"jobs: 7", "device: cuda:1"} <= set(lines)


def test_a_copy_of_training_audio_in_the_test_set_is_named(trained, tiny_corpus, tmp_path):
    assert "also has" not in trained[1].messages
    train = write_folder(tiny_corpus, "train", tmp_path / "train", 3)
    test = write_folder(tiny_corpus, "test", tmp_path / "test", 2)
    write_folder(tiny_corpus, "train", test, 1)
    outcome = asrkit("train", train, "--test", test, "--out", tmp_path / "out", *QUICK)
    assert "also has 1 of the test utterances" in outcome.succeeded().messages
