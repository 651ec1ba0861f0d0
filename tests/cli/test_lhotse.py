"""The commands on Lhotse's changed cuts and stored features."""

import json
from dataclasses import replace

import kaldiio
import numpy as np
import pytest
from lhotse import CutSet, Fbank, FbankConfig, NumpyFilesWriter

from tests.recipes.harness import asrkit, run_tiny, scores

PAUSE, SPEED = 0.5, 1.1


def words_of(content):
    result = json.loads(content)
    words = result.get("utterances", [result])[0]["words"]
    return [word["text"] for word in words], np.array([word["start"] for word in words])


@pytest.mark.parametrize("command", ["align", "transcribe"])
def test_word_times_are_those_of_the_changed_audio(command, tiny_run, tmp_path):
    plain = next(iter(CutSet.from_file(tiny_run / "data/test.cuts.jsonl")))
    padded = plain.pad(duration=plain.duration + PAUSE, direction="left")
    results = []
    for number, cut in enumerate([plain, plain.perturb_speed(SPEED), padded]):
        CutSet([cut]).to_file(manifest := tmp_path / f"{number}.jsonl")
        out = tmp_path / str(number)
        model = tiny_run / "tri1/model"
        asrkit(command, model, manifest, "--out", out, "--format", "json").succeeded()
        [result] = out.glob("[!.]*.json")
        results.append(words_of(result.read_text()))
    (words, starts), faster, later = results
    assert faster[0] == later[0] == words and starts[-1] > 1
    assert faster[1] == pytest.approx(starts / SPEED, abs=0.05)
    # An alignment counts from the start of the recording, and a transcript from the utterance's.
    assert later[1] == pytest.approx(starts + PAUSE * (command == "align"), abs=0.02)


@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_stored_features_train_decode_and_convert(tiny_run, tiny_corpus, tmp_path):
    extractor = Fbank(FbankConfig(num_filters=13, frame_shift=0.0125))
    for name in "train", "test":
        with NumpyFilesWriter(tmp_path / name) as writer:
            cuts = CutSet.from_file(tiny_run / f"data/{name}.cuts.jsonl")
            cuts = [cut.compute_and_store_features(extractor, writer) for cut in cuts]
        CutSet([replace(cut, recording=None) for cut in cuts]).to_file(tmp_path / f"{name}.jsonl")
    train, test, out = tmp_path / "train.jsonl", tmp_path / "test.jsonl", tmp_path / "out"
    [lexicon], [lm] = tiny_corpus.glob("etc/*.dic"), tiny_corpus.glob("etc/*.lm")
    settings = ["features=external", "until=mono", "jobs=1", "corpus.importer=auto"]
    settings += [f"lexicon={lexicon}", f"lm={lm}", f"test_corpus={test}"]
    assert "13 features every 12.5 ms" in run_tiny(train, out, *settings).succeeded().messages
    assert scores(out, "mono")["wer"] < 50
    heard = asrkit("transcribe", out / "mono/model", test).succeeded().output
    assert len(heard.splitlines()) == len(cuts)
    asrkit("features", test, f"ark:{tmp_path}/a.ark", "features=external").succeeded()
    converted = dict(kaldiio.load_ark(f"{tmp_path}/a.ark"))
    assert all(np.array_equal(converted[cut.id], cut.load_features()) for cut in cuts)
    np.save(tmp_path / "test" / cuts[0].features.storage_key, cuts[0].load_features() + 1)
    assert "mono decode test" in run_tiny(train, out, *settings).succeeded().steps_run
