import math
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jiwer
import numpy as np
import pytest
import soundfile
import soxr
import torch

from asrkit import AsrkitError, Recognizer, Stream
from asrkit.recognizer.streaming import stream as stream_module
from benchmarks import streaming as benchmark
from benchmarks.noise import NOISES, noise_of
from benchmarks.streaming import words_of
from tests.recipes.harness import audio_of, edit_json, read_json, said

RATE = 16000


@pytest.fixture(scope="module")
def recognizer(tiny_run):
    return Recognizer.load(tiny_run / "tri3/model")


@pytest.fixture(scope="module")
def takes(tiny_corpus):
    """One voice's utterances as int16, each with its text."""
    texts = {name: text for name, text in said(tiny_corpus, "test").items() if "f2" in name}
    return [(soundfile.read(audio_of(tiny_corpus, n), dtype="int16")[0], texts[n]) for n in texts]


@pytest.fixture(scope="module")
def talk(takes):
    return np.concatenate([takes[0][0], zeros(2.5), takes[1][0]])


@pytest.fixture(scope="module")
def heard(recognizer, talk):
    found = hear(recognizer, [talk])
    assert len(found) == 2
    return found


def zeros(seconds):
    return np.zeros(round(seconds * RATE), np.int16)


def cut(audio, size):
    return [audio[start : start + size] for start in range(0, len(audio), size)]


def hear(recognizer, chunks, **options):
    stream = recognizer.stream(**options)
    return [ended for chunk in chunks for ended in stream.feed(chunk)] + stream.finish()


def times(transcripts):
    return np.array([[word.start, word.end] for each in transcripts for word in each.words])


FORMS = {
    "small": lambda talk: cut(talk, 61),
    "uneven and empty": lambda talk: np.split(talk, [0, 1, 1, 1599, 1600, 9000, 9000, 30001]),
    "floats": lambda talk: cut(talk / 32768, 4096),
    "tensors": lambda talk: cut(torch.from_numpy(talk / 32768).requires_grad_(), 1600),
    "bytes that split samples": lambda talk: [b"", *cut(talk.astype("<i2").tobytes(), 1001)],
    "views": lambda talk: cut(memoryview((talk / 32768).astype(np.float32)), 1001),
    "stereo": lambda talk: np.split(np.column_stack([talk, talk]), [1, 3, 5000]),
    "channels first": lambda talk: np.split(np.stack([talk, talk]), [5000, 5001, 5003], axis=1),
}


@pytest.mark.parametrize("form", FORMS)
def test_neither_size_nor_type_of_chunks_matters(form, recognizer, talk, heard):
    assert hear(recognizer, FORMS[form](talk)) == heard


def test_another_sample_rate(recognizer, talk, heard):
    audio = soxr.resample(talk / 32768, RATE, 44100)
    found = hear(recognizer, cut(audio, 777), sample_rate=44100)
    assert found == hear(recognizer, [audio], sample_rate=44100)
    assert words_of(found) == words_of(heard)
    np.testing.assert_allclose(times(found), times(heard), atol=0.05)


@pytest.mark.parametrize("stage", ["mono", "tri2"])
def test_words_and_times_are_those_of_each_file(stage, tiny_run, takes):
    recognizer, gap = Recognizer.load(tiny_run / stage / "model"), zeros(2.5)
    parts = [part for samples, _ in takes[:3] for part in (gap, samples)]
    found, starts = hear(recognizer, parts), np.cumsum([len(part) for part in parts])[::2] / RATE
    alone = [recognizer.transcribe(samples, sample_rate=RATE) for samples, _ in takes[:3]]
    assert [each.text for each in found] == [each.text for each in alone]
    expected = [times([each]) + start for each, start in zip(alone, starts, strict=True)]
    np.testing.assert_allclose(times(found), np.concatenate(expected), atol=0.1)
    assert all(0 < word.confidence <= 1 for each in found for word in each.words)


def test_partial_results_grow_until_the_pause_ends_the_utterance(recognizer, takes):
    samples, text = max(takes, key=lambda take: len(take[1]))
    stream, partials = recognizer.stream(), []
    for chunk in cut(np.concatenate([samples, zeros(2.5)]), 1600):
        partials.append(stream.partial)
        if ended := stream.feed(chunk):
            break
    assert [each.text for each in ended] == [partials[-1]] == [text]
    assert partials[0] == stream.partial == "" and len(set(partials)) > len(text.split())
    assert 0.5 <= len(partials) / 10 - ended[0].words[-1].end <= 2.2
    assert stream.finish() == []


@pytest.mark.parametrize("kind", NOISES)
def test_steady_noise_changes_neither_words_nor_times_nor_endpoints(kind, recognizer, takes, heard):
    noise, (first, second) = noise_of(kind, 2.5, -40), (take[0] / 32768 for take in takes[:2])
    audio, stream = np.concatenate([noise, first, noise, second, noise]), recognizer.stream()
    ends = [
        ((index + 1) / 10, ended)
        for index, chunk in enumerate(cut(audio, 1600))
        for ended in stream.feed(chunk)
    ]
    found = [ended for _, ended in ends]
    assert [each.text for each in found] == [each.text for each in heard]
    np.testing.assert_allclose(times(found), times(heard) + 2.5, atol=0.1)
    assert all(now - ended.words[-1].end <= 2.2 for now, ended in ends)
    assert stream.finish() == [] and hear(recognizer, cut(audio, 977)) == found


def test_a_longer_pause_joins_utterances(recognizer, talk, heard):
    [whole] = hear(recognizer, [talk], pause=math.inf)
    assert whole.text.split() == words_of(heard)


def test_speech_without_a_pause_is_cut_between_words(recognizer, takes, monkeypatch):
    chunks = [samples for samples, _ in takes]
    whole = hear(recognizer, chunks, pause=math.inf)
    monkeypatch.setattr(stream_module, "LONGEST_SECONDS", 2.2)
    pieces = hear(recognizer, chunks, pause=math.inf)
    assert len(pieces) >= len(whole) + 3
    assert jiwer.wer(" ".join(words_of(whole)), " ".join(words_of(pieces))) < 0.1
    assert (np.diff(times(pieces).ravel()) >= -1e-9).all()


@pytest.mark.parametrize("length", [0, 1, 399, 400, 1600, 10 * RATE])
def test_zeros_have_no_words(length, recognizer):
    assert hear(recognizer, [np.zeros(length)]) == []


@pytest.mark.parametrize("length", [100, 400, 560, 7001, 12345])
def test_speech_that_breaks_off_has_no_times_past_its_end(length, recognizer, talk):
    edges = [0, *times(hear(recognizer, [talk[4000 : 4000 + length]])).ravel(), length / RATE]
    assert (np.diff(edges) >= -1e-9).all()


def test_memory_does_not_grow(recognizer, takes, monkeypatch):
    monkeypatch.setattr("asrkit.acoustic.streaming._WINDOW_SECONDS", 2.0)
    stream, turn, held = recognizer.stream(), np.concatenate([takes[0][0], zeros(2.1)]), []
    tracemalloc.start()
    try:
        for _ in range(8):
            assert stream.feed(turn)
            arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
            traces = tracemalloc.take_snapshot().filter_traces([arrays]).traces
            held.append(sum(trace.size for trace in traces))
    finally:
        tracemalloc.stop()
    assert held[-1] - held[2] < 10_000  # bytes; the frames of one second take 5,200


def test_streams_of_one_recognizer_run_in_threads(recognizer, takes):
    def hear_one(take):
        return hear(recognizer, cut(take[0], 800))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(hear_one, takes[:4])) == [hear_one(take) for take in takes[:4]]


@pytest.mark.parametrize("on_the_fly", [False, True])
def test_rescoring_decides_the_words(on_the_fly, model_copy, takes, tmp_path):
    edit_json(model_copy / "search.json", beam=40.0, lattice_beam=30.0)  # or no word has a rival
    recognizer, (samples, text) = Recognizer.load(model_copy), takes[0]
    costs = {word: -1.0 for word in recognizer.word_ids() if word.isalpha()} | {"</s>": -1.0}
    found = []
    for changes in {}, {text.split()[0]: -60.0}:
        rows = "".join(f"{cost} {word}\n" for word, cost in (costs | changes).items())
        lm = tmp_path / f"{len(changes)}.arpa"
        lm.write_text(f"\\data\\\nngram 1={len(costs) + 1}\n\\1-grams:\n-99 <s>\n{rows}\\end\\\n")
        found.append(hear(recognizer.with_rescoring(lm, on_the_fly=on_the_fly), [samples]))
    assert words_of(found[0]) == text.split()
    assert words_of(found[1]) and text.split()[0] not in words_of(found[1])


def test_a_recognizer_with_another_engine_streams_natively(tiny_run, talk, heard, monkeypatch):
    monkeypatch.setattr("asrkit.decoding.decoder.find_engine", lambda *_: object())
    assert hear(Recognizer.load(tiny_run / "tri3/model"), [talk]) == heard


def test_a_model_that_mirrors_the_edges_of_its_audio(model_copy, talk, heard):
    features = read_json(model_copy / "model.json")["features"]
    edit_json(model_copy / "model.json", features=features | {"snip_edges": False})
    assert hear(Recognizer.load(model_copy), [talk]) == heard


@pytest.mark.parametrize(
    ("chunk", "message"),
    [
        ("a.wav", "type str"),
        (None, "type NoneType"),
        (np.array([0.0, np.nan]), "NaN"),
        (np.full(2000, 9000.0), "32768"),
        (np.zeros(5, np.int64), "int16"),
        (np.zeros((2, 2, 2)), "shape"),
        (np.zeros((100, 3)), "1 channels"),
    ],
)
def test_a_bad_chunk_is_refused_and_the_stream_goes_on(chunk, message, recognizer, talk, heard):
    stream = recognizer.stream()
    found = stream.feed(talk[:9000, None])
    with pytest.raises(AsrkitError, match=message):
        stream.feed(chunk)
    assert found + stream.feed(talk[9000:]) + stream.finish() == heard


@pytest.mark.parametrize("value", [0, -1, math.nan, "1"])
@pytest.mark.parametrize("name", ["sample_rate", "pause"])
def test_bad_settings(name, value, recognizer):
    with pytest.raises(AsrkitError, match=name):
        recognizer.stream(**{name: value})


def test_a_finished_stream_takes_no_more(recognizer, takes):
    stream = recognizer.stream()
    assert isinstance(stream, Stream) and stream.sample_rate == RATE
    assert stream.feed(takes[0][0]) + stream.finish()
    assert stream.finish() == [] and stream.partial == ""
    with pytest.raises(AsrkitError, match="finished"):
        stream.feed(b"")


_COUNT_KERNELS = """
import gc, sys, numba, soundfile, asrkit
def loaded():
    kernels = (each for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher)
    return {(kernel.__name__, len(kernel.signatures)) for kernel in kernels}
stream = asrkit.Recognizer.load(sys.argv[1]).stream()
before = loaded()
assert stream.feed(soundfile.read(sys.argv[2])[0]) + stream.finish()
assert ("advance", 1) in before and loaded() == before, loaded() - before
"""


def test_no_chunk_waits_for_a_kernel_to_load(tiny_corpus, tiny_run):
    files = tiny_run / "tri3/model", audio_of(tiny_corpus, "f2-001")
    subprocess.run([sys.executable, "-c", _COUNT_KERNELS, *files], check=True)


def test_real_speech_after_a_long_wait_in_room_noise(an4_run):
    recognizer, references, found = Recognizer.load(an4_run / "tri3/model"), [], []
    for speaker in benchmark.load_speakers(an4_run, "train", 12, RATE):
        audio = benchmark.joined(speaker, RATE)
        transcripts = hear(recognizer, [*[audio[-RATE:]] * 7, audio])
        assert (
            len(transcripts) in (len(speaker), len(speaker) + 1) and times(transcripts).min() > 6.9
        )
        references.append(" ".join(word for each in speaker for word in each.words))
        found.append(" ".join(words_of(transcripts)))
    assert jiwer.wer(references, found) < 0.1


def test_the_benchmark_runs(recognizer, tiny_run):
    assert "samples: equal" in "\n".join(benchmark.report(recognizer, tiny_run, "test", 1))


@pytest.mark.parametrize("zeros_around", [0, 12000])
def test_a_new_stream_hears_a_tightly_cut_command_as_transcribe_does(
    corpora, tmp_path, zeros_around
):
    digits = "zero | one | two | three | four | five | six | seven | eight | nine"
    (tmp_path / "digits.jsgf").write_text(f"#JSGF V1.0;\ngrammar g;\npublic <s> = {digits};\n")
    english, same = Recognizer.load("en-us").with_grammar(tmp_path / "digits.jsgf"), 0
    for digit in range(10):
        clip = soundfile.read(corpora / f"digits/jackson/{digit}_jackson_0.flac")[0]
        [found] = hear(english, [np.pad(clip, zeros_around)], sample_rate=8000)
        same += found.text == english.transcribe(clip, sample_rate=8000).text
    assert same >= 7


@pytest.mark.parametrize("reject", [0.0, 0.1])
def test_an_utterance_ends_as_soon_as_its_grammar_allows_nothing_more(corpora, reject):
    english = Recognizer.load("en-us")
    quiet = np.random.default_rng(0).normal(0, 1e-3, 3 * 8000)
    clip = soundfile.read(corpora / "digits/jackson/1_jackson_0.flac")[0]

    def seconds_to_end(phrases):
        stream = english.with_grammar(phrases, reject=reject).stream(sample_rate=8000, pause=1.5)
        assert not stream.feed(np.concatenate([quiet[:2000], clip]))
        for tenths, chunk in enumerate(cut(quiet, 800), 1):
            if ended := stream.feed(chunk):
                assert ended[0].text == "one"
                return tenths / 10
        return math.inf

    assert seconds_to_end(["one", "two"]) <= 0.9 < 1.4 <= seconds_to_end(["one", "one two"]) < 3


def test_a_long_wait_does_not_make_the_next_utterance_idle(recognizer, takes, monkeypatch):
    waits, is_over = [], stream_module.is_over

    def noted(progress, pause):
        waits.append(progress.silent_seconds)
        return is_over(progress, pause)

    monkeypatch.setattr(stream_module, "is_over", noted)
    hear(recognizer, [takes[0][0], zeros(20), takes[1][0], zeros(2), takes[0][0]])
    assert 1 < max(waits) < 5
