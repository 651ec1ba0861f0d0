import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from asrkit import AsrkitError, Recognizer
from asrkit.decoding.search_space import load_search_space
from asrkit.model.folder import load_model, load_search
from asrkit.model.ready import PACKED_LM, find_model, packed_file
from asrkit.model.ready.packing import READY, pack, unpack, unpacked
from asrkit.scoring.error_rate import count_errors
from tests.recipes.harness import append_line, asrkit, run_tiny, sentences

CHAPTER = "mini_librispeech/LibriSpeech/dev-clean-2/1272/135031"
PACKED = packed_file("en-us")


@pytest.fixture(scope="module")
def packed(tiny_corpus, tiny_run, tmp_path_factory):
    """A model with estimated pronunciations, its dictionary, and the two packed."""
    out = shutil.copytree(tiny_run, tmp_path_factory.mktemp("packed") / "run")
    run_tiny(tiny_corpus, out, "stages.tri3.pronunciations.estimate=true", "jobs=1").succeeded()
    paths = out / "tri3/model", tiny_corpus / "etc/synthetic.dic", out / "packed.safetensors"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("asrkit.model.ready.packing._LARGE", 1000)  # as the model is tiny
        pack(*paths)
    return paths


def test_unpacking_gives_the_model_back(packed, tmp_path):
    folder, dictionary, path = packed
    unpack(path, dictionary, tmp_path)
    before, after = (load_model(each, torch.device("cpu")) for each in (folder, tmp_path))
    assert len(set(before.language.pause_probabilities)) > 3
    assert after.language.to_json() == before.language.to_json()
    assert load_search(tmp_path) == load_search(folder)
    assert load_search_space(tmp_path, after) is None
    torch.testing.assert_close(
        after.acoustic.gmm.natural, before.acoustic.gmm.natural, rtol=1e-3, atol=1e-6
    )
    assert READY.read_arrays(path)[0]["gmm.natural"].dtype == np.float16


def test_a_later_dictionary_may_have_more_words(packed, tmp_path):
    folder, dictionary, path = packed
    later = Path(shutil.copy(dictionary, tmp_path / "later.dic"))
    append_line(later, "AAA " + " ".join(dictionary.read_text().splitlines()[0].split()[1:]))
    unpack(path, later, tmp_path)
    before, after = (load_model(each, torch.device("cpu")).language for each in (folder, tmp_path))
    is_old = np.array([entry.word != "AAA" for entry in after.lexicon.pronunciations])
    assert (~is_old).sum() == 1
    np.testing.assert_array_equal(after.pause_probabilities[is_old], before.pause_probabilities)
    with pytest.raises(AsrkitError, match="not trained with this lexicon"):
        pack(folder, later, tmp_path / "wrong")


@pytest.mark.parametrize("path", [PACKED, packed_file("en-us-large"), PACKED_LM])
def test_the_english_models_are_small(path):
    assert path.stat().st_size <= 10_000_000


def test_only_a_model_of_that_name_goes_before_it(tiny_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("en-us").mkdir()
    assert "network" in asrkit("info", "en-us").succeeded().output
    shutil.copytree(tiny_run / "tri3/model", "en-us", dirs_exist_ok=True)
    assert find_model("en-us") == Path("en-us")


@pytest.mark.parametrize("own", ["en-us/model", "en-us/tri3/model"])
def test_a_run_of_that_name_is_not_passed_over_in_silence(own, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("asrkit.model.ready.packing.unpacked", lambda packed: packed)
    Path(own).mkdir(parents=True)
    assert find_model("en-us") == PACKED and not caplog.text
    Path(own, "model.json").touch()
    assert find_model("en-us") == PACKED and own in caplog.text


def zero_a_block(path):
    with path.open("r+b") as file:
        file.seek(path.stat().st_size // 2)
        file.write(bytes(4096))


def test_a_model_with_damaged_weights_is_refused(model_copy):
    zero_a_block(path := model_copy / "parameters.safetensors")
    asrkit("info", model_copy).refused(path, "damaged", "checksum")


@pytest.mark.parametrize(
    ("name", "harm"), [("search.json", Path.unlink), ("parameters.safetensors", zero_a_block)]
)
def test_a_damaged_cache_is_filled_again(name, harm):
    path = find_model("en-us") / name
    before = path.read_bytes()
    harm(path)
    assert (find_model("en-us") / name).read_bytes() == before


def test_a_damaged_package_is_refused(tmp_path):
    shutil.copy(PACKED.with_suffix(".sha256"), tmp_path)
    zero_a_block(path := Path(shutil.copy(PACKED, tmp_path)))
    with pytest.raises(AsrkitError, match=r"damaged.*Install asrkit again"):
        unpacked(path)


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("ASRKIT_CACHE", str(tmp_path / "file"))
    assert "network" in asrkit("info", "en-us").succeeded().output


@pytest.fixture(scope="module")
def speech(corpora, tmp_path_factory):
    """A folder of three recordings with their transcripts, and those by id."""
    folder = tmp_path_factory.mktemp("english")
    [listing] = (corpora / CHAPTER).glob("*.trans.txt")
    said = dict(line.lower().split(maxsplit=1) for line in listing.read_text().splitlines()[1:4])
    for name, text in said.items():
        shutil.copy(next((corpora / CHAPTER).glob(f"{name}.*")), folder)
        (folder / f"{name}.txt").write_text(text)
    return folder, said


def test_it_aligns_a_folder(speech, tmp_path):
    folder, said = speech
    asrkit("align", "en-us", folder, "--out", tmp_path, "--format", "json").succeeded()
    for name, text in said.items():
        [found] = json.loads((tmp_path / f"{name}.json").read_text())["utterances"]
        assert [each["text"] for each in found["words"]] == text.split()
        assert found["score"] > 0.5


@pytest.mark.parametrize("flag", ["--text", "--grammar", "--lm"])
def test_it_transcribes_with_any_words(speech, flag, tmp_path):
    (folder, said), path = speech, tmp_path / "sentences.txt"
    path.write_text("".join(f"{text}\n" for text in [*said.values(), "it was a dark night"]))
    if flag == "--lm":
        asrkit("lm", "estimate", path, "--out", path := tmp_path / "lm.arpa").succeeded()
    found = sentences(asrkit("transcribe", "en-us", folder, flag, path).succeeded().output)
    assert sum(count_errors(said[name].split(), found[name].split()).errors for name in said) <= 2


def test_it_transcribes_and_streams_with_its_own_language_model(speech):
    folder, said = speech
    found = sentences(asrkit("transcribe", "en-us", folder).succeeded().output)
    errors = sum(count_errors(said[name].split(), found[name].split()).errors for name in said)
    assert errors <= 0.3 * len(" ".join(said.values()).split())
    english, (name, text) = Recognizer.load("en-us"), next(iter(said.items()))
    assert "waistcoat" in english.word_ids()  # which CMUdict lacks
    [audio] = (path for path in folder.glob(f"{name}.*") if path.suffix != ".txt")
    samples, rate = soundfile.read(audio)
    stream = english.stream(sample_rate=rate)
    heard = " ".join(each.text for each in [*stream.feed(samples), *stream.finish()])
    assert count_errors(text.split(), heard.split()).wer < 50


def test_python_loads_it_by_name(speech):
    folder, said = speech
    name, text = next(iter(said.items()))
    [audio] = (path for path in folder.glob(f"{name}.*") if path.suffix != ".txt")
    words = Recognizer.load("en-us").align(audio, text).words
    assert len(words) == len(text.split()) and words[0].start > 0.1


def test_the_large_model_transcribes_and_aligns_with_no_flag(speech):
    folder, said = speech
    found = sentences(asrkit("transcribe", "en-us-large", folder).succeeded().output)
    errors = sum(count_errors(said[name].split(), found[name].split()).errors for name in said)
    assert errors <= 0.15 * len(" ".join(said.values()).split())
    name, text = next(iter(said.items()))
    [audio] = (path for path in folder.glob(f"{name}.*") if path.suffix != ".txt")
    small, large = (
        [word.end for word in Recognizer.load(model).align(audio, text).words]
        for model in ("en-us", "en-us-large")
    )
    assert np.median(abs(np.subtract(small, large))) < 0.04


def test_the_large_model_says_how_to_do_without_a_network(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    with pytest.raises(AsrkitError, match=r"openai/whisper-small.*--with-encoder"):
        Recognizer.load("en-us-large")
