from concurrent.futures import ThreadPoolExecutor

import jiwer
import numpy as np
import pytest
import soundfile
import soxr
import torch

from asrkit import AsrkitError, Recognizer
from asrkit.decoding.k2_graphs import compile_grammar
from asrkit.graph.graph import FINAL
from asrkit.recognizer.transcription import transcribe_or_raise
from asrkit.speech import batches, pieces
from asrkit.speech.sources import open_source
from tests.oracles.paths import graph_of
from tests.recipes.harness import audio_of, said, sentences

RATE = 16000


@pytest.fixture(scope="module")
def recognizer(tiny_run):
    return Recognizer.load(tiny_run / "tri3/model")


@pytest.fixture(scope="module")
def paths(tiny_corpus):
    return {name: audio_of(tiny_corpus, name) for name in said(tiny_corpus, "test")}


@pytest.fixture(scope="module")
def speech(paths):
    return soundfile.read(paths["f2-001"], dtype="int16")[0]


def test_arrays_and_tensors_give_what_the_file_gives(recognizer, paths, speech):
    expected, floats = recognizer.transcribe(paths["f2-001"]), speech / 32768
    frozen = np.frombuffer(speech.tobytes(), np.int16)
    arrays = [frozen, floats, floats.astype(np.float32), speech.astype(np.int32) << 16]
    tensors = [torch.tensor(speech), torch.tensor(floats, requires_grad=True)[None]]
    stereo = [np.stack([speech, speech], axis) for axis in (0, 1)]
    found = recognizer.transcribe([*arrays, *tensors, *stereo], sample_rate=RATE)
    assert expected.words and found == [expected] * 8
    faster = soxr.resample(floats, RATE, 44100)
    assert recognizer.transcribe(faster, sample_rate=44100).text == expected.text


def test_arrays_without_sound_have_no_words(recognizer):
    shapes = [0, (1, 0), (0, 2), 1, 399, 40 * RATE]
    found = recognizer.transcribe(map(np.zeros, shapes), sample_rate=RATE)
    assert [each.words for each in found] == [()] * len(shapes)
    assert recognizer.transcribe([]) == []


@pytest.mark.parametrize(
    ("audio", "options", "message"),
    [
        (np.zeros(9), {}, "Pass sample_rate="),
        (np.zeros(9), {"sample_rate": 0}, "sample_rate is 0"),
        (np.zeros(9), {"sample_rate": 16}, "16 Hz is not a usable"),
        (np.zeros((2, 2, 2)), {"sample_rate": RATE}, "has shape"),
        (np.array(1.0), {"sample_rate": RATE}, "has shape"),
        (np.full(9, 9000.0), {"sample_rate": RATE}, "Divide them by 32768"),
        ([np.zeros(9), np.full(9, np.nan)], {"sample_rate": RATE}, r"audio\[1\]: .* NaN"),
        (b"\0\0", {"sample_rate": RATE}, "frombuffer"),
        ([0.0, 0.1], {"sample_rate": RATE}, "of type float"),
        ([np.zeros(9)] * 2, {"sample_rate": RATE, "speakers": "ab"}, "list of 2 names"),
        ([np.zeros(9)] * 2, {"sample_rate": RATE, "speakers": ["a"]}, "list of 2 names"),
        (np.zeros(9), {"sample_rate": RATE, "jobs": 0}, "jobs is 0"),
    ],
)
def test_wrong_arguments_are_explained(recognizer, audio, options, message):
    with pytest.raises(AsrkitError, match=message):
        recognizer.transcribe(audio, **options)


def test_speakers_are_pooled_as_a_recipe_pools_them(recognizer, paths, tiny_run):
    names = sorted(paths, key=lambda name: name[::-1])  # so that the speakers alternate
    files, speakers = [paths[name] for name in names], [name[:2] for name in names]
    pooled = recognizer.transcribe(files, speakers=speakers)
    recipe = sentences((tiny_run / "tri3/decode/test/hyp.txt").read_text())
    assert [each.text for each in pooled] == [recipe[name] for name in names]
    assert pooled != recognizer.transcribe(files)
    assert pooled[::2] == recognizer.transcribe(files[::2], speakers=speakers[::2])


def test_callers_on_many_threads_get_one_result_and_change_no_setting(tiny_run, paths):
    files, before = list(paths.values())[:4], torch.get_num_threads()
    fresh = Recognizer.load(tiny_run / "tri3/model")  # its first calls race to fill its caches
    torch.set_num_threads(3)
    try:
        with ThreadPoolExecutor(6) as pool:
            found = list(pool.map(lambda jobs: fresh.transcribe(files, jobs=jobs), [1, 2, 3] * 2))
        with ThreadPoolExecutor(1) as later:
            assert later.submit(torch.get_num_threads).result() == torch.get_num_threads() == 3
        assert found == [[fresh.transcribe(file) for file in files]] * 6
    finally:
        torch.set_num_threads(before)


def test_a_long_recording_is_read_in_stretches_and_keeps_its_words_and_times(
    recognizer, paths, monkeypatch
):
    monkeypatch.setattr(batches, "BATCH_SECONDS", 45.0)
    alone = recognizer.transcribe(paths.values(), speakers=[name[:2] for name in paths])
    hiss = np.random.default_rng(0).normal(0, 1e-3, 20 * RATE)
    parts, expected = [np.zeros(2 * RATE + 7)], []
    for index, (path, transcript) in enumerate(zip(paths.values(), alone, strict=True)):
        start = sum(map(len, parts)) / RATE
        expected += [(word.text, start + word.start) for word in transcript.words]
        parts += [soundfile.read(path)[0], {2: np.zeros(9 * RATE), 8: hiss}.get(index, hiss[:0])]
    source, asked = open_source(np.concatenate(parts), RATE), []

    def read(*arguments):
        asked.append(len(samples := source.read(*arguments)) / RATE)
        return samples

    [found] = transcribe_or_raise(recognizer._decoder, [source._replace(read=read)], 2)
    assert max(asked) < source.seconds - 10
    assert jiwer.wer(" ".join(text for text, _ in expected), found.text) < 0.1
    timely = [
        any(w.text == t and abs(w.start - s) < 0.06 for w in found.words) for t, s in expected
    ]
    assert np.mean(timely) > 0.85
    edges = [0, *(time for word in found.words for time in (word.start, word.end)), source.seconds]
    assert (np.diff(edges) > -1e-9).all()


def test_a_users_grammar_gets_a_long_recording_whole(recognizer, paths, tiny_corpus):
    names, ids = list(paths)[:3], recognizer.word_ids()
    text = " ".join(said(tiny_corpus, "test")[name] for name in names)
    labels = [*(ids[word] for word in text.split()), FINAL]
    grammar = graph_of(*((state, state + 1, label, 0.0) for state, label in enumerate(labels)))
    grammar.words[:] = grammar.labels.clip(min=0)
    model = recognizer._model
    bound = recognizer._with_own(compile_grammar(grammar, model, model.language))
    audio = np.concatenate([soundfile.read(paths[name])[0] for name in names])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batches, "BATCH_SECONDS", len(audio) / RATE / 2)
        patch.setattr(pieces, "UTTERANCE_SECONDS", 1.0)
        patch.setattr(pieces, "_PIECE_SECONDS", 2.0)
        assert bound.transcribe(audio, sample_rate=RATE).text == text


def test_a_change_of_speaker_costs_little(an4_run, an4_root, monkeypatch):
    recognizer, references = Recognizer.load(an4_run / "tri3/model"), said(an4_root, "test")
    names = [name for name in references if name.split("-")[1] in ("fcaw", "mdms2", "mmxg")]
    reference = " ".join(references[name] for name in names)
    audio = [open_source(audio_of(an4_root, name)).read(RATE, 0, None) for name in names]
    levels = {"fcaw": 1.0, "mdms2": 0.1, "mmxg": 0.5}
    audio = [levels[name.split("-")[1]] * each for name, each in zip(names, audio, strict=True)]

    def wer(recordings):
        found = recognizer.transcribe(recordings, sample_rate=RATE)
        return jiwer.wer(reference, " ".join(each.text for each in found))

    by_voice = wer([np.concatenate(audio)])
    assert by_voice <= wer(audio) + 0.02
    monkeypatch.setattr(pieces, "group_by_voice", lambda features, _: [0] * len(features))
    assert by_voice < wer([np.concatenate(audio)])
