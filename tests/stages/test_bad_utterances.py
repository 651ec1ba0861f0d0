"""One bad utterance is left out and named, and disturbs no other."""

import numpy as np
import pytest
import soundfile

from tests.recipes.harness import (
    append_line,
    audio_of,
    keep_utterances,
    products,
    read_json,
    run_tiny,
    said,
    scores,
    sentences,
    set_transcript,
    skipped,
)


def spoil_audio(root, utterances):
    """Returns what the reason must say for each of six utterances."""
    missing, text, truncated, empty, brief, zeros = (audio_of(root, name) for name in utterances)
    missing.unlink()
    text.write_text("not audio")
    truncated.write_bytes(truncated.read_bytes()[:5000])
    soundfile.write(empty, np.zeros(0), 16000)
    soundfile.write(brief, np.full(100, 0.1), 16000)
    soundfile.write(zeros, np.zeros(16000), 16000)
    causes = "no such", "not audio", "truncated", "no samples", "too short", "digital silence"
    return dict(zip(utterances, causes, strict=True))


def test_bad_training_audio_is_as_if_it_were_not_listed(corpus_copy, tmp_path):
    causes = spoil_audio(
        corpus_copy, ["linda-001", "linda-004", "steph-006", "john-002", "annie-003", "victor-006"]
    )
    outcome = run_tiny(corpus_copy, tmp_path / "bad", "until=tri1").succeeded()
    reasons = skipped(tmp_path / "bad")
    assert reasons.keys() == causes.keys()
    for utterance, cause in causes.items():
        assert cause in reasons[utterance] and utterance in reasons[utterance]
    assert "utterances left out: 6" in outcome.messages
    assert read_json(tmp_path / "bad/results.json")["skipped"] == 6

    keep_utterances(corpus_copy, "train", lambda utterance: utterance not in causes)
    run_tiny(corpus_copy, tmp_path / "clean", "until=tri1").succeeded()
    assert products(tmp_path / "bad") == products(tmp_path / "clean")


def test_bad_test_audio_scores_as_deletions(corpus_copy, run_copy):
    spoken = said(corpus_copy, "test")
    causes = spoil_audio(corpus_copy, [name for name in spoken if name.startswith("f2")])
    path = run_copy / "tri3/decode/test/hyp.txt"
    others = {name: text for name, text in sentences(path.read_text()).items() if "f2" not in name}
    run_tiny(corpus_copy, run_copy, "max_skipped=0.5").succeeded()
    assert skipped(run_copy).keys() == causes.keys()
    assert {name: text for name, text in sentences(path.read_text()).items() if text} == others
    counts = scores(run_copy, "tri3")
    assert counts["words"] == len(" ".join(spoken.values()).split())
    assert counts["deletions"] >= sum(len(spoken[name].split()) for name in causes)


def test_bad_transcripts_are_named_and_train_nothing(corpus_copy, tmp_path):
    bad = {"steph-002": "ONE XYZZY TWO", "annie-006": "SEVEN " * 100}
    for utterance, words in bad.items():
        set_transcript(corpus_copy, utterance, words)
    # Otherwise their audio would still count towards their speakers' means.
    alone = "features.normalize_by=utterance"
    run_tiny(corpus_copy, tmp_path / "bad", alone).succeeded()
    reasons = skipped(tmp_path / "bad")
    assert reasons.keys() == bad.keys()
    assert '"XYZZY"' in reasons["steph-002"] and "lang.unknown_word" in reasons["steph-002"]
    assert "could not be aligned" in reasons["annie-006"]
    assert scores(tmp_path / "bad", "tri3")["wer"] < 10

    keep_utterances(corpus_copy, "train", lambda utterance: utterance not in bad)
    run_tiny(corpus_copy, tmp_path / "clean", alone, "until=mono").succeeded()
    found, clean = (read_json(tmp_path / n / "mono/log/training.json") for n in ("bad", "clean"))
    first = clean["iterations"][0]["log_likelihood"]
    assert found["iterations"][0]["log_likelihood"] == pytest.approx(first, abs=1e-3)


def test_a_speaker_with_no_usable_transcript_in_a_shard_of_their_own(
    corpus_copy, tmp_path, monkeypatch
):
    monkeypatch.setattr("asrkit.training.shards.SHARD_FRAMES", 1)
    for number in range(1, 7):
        set_transcript(corpus_copy, f"steph-00{number}", "XYZZY")
    run_tiny(corpus_copy, tmp_path / "out").succeeded()
    assert len(skipped(tmp_path / "out")) == 6
    assert scores(tmp_path / "out", "tri3")["wer"] < 15


def test_a_cached_run_still_names_what_it_left_out(corpus_copy, tmp_path):
    set_transcript(corpus_copy, "steph-002", "XYZZY")
    run_tiny(corpus_copy, tmp_path / "out", "until=mono").succeeded()
    outcome = run_tiny(corpus_copy, tmp_path / "out", "until=mono").succeeded()
    assert outcome.steps_run == set() and "XYZZY" in outcome.messages
    run_tiny(corpus_copy, tmp_path / "out", "max_skipped=0").refused("1 of 36", "max_skipped")
    append_line(corpus_copy / "etc/synthetic.dic", "XYZZY Z IH Z IY")
    run_tiny(corpus_copy, tmp_path / "out", "until=mono").succeeded()
    assert "XYZZY" not in str(skipped(tmp_path / "out"))


@pytest.mark.parametrize(
    ("spoil", "count", "advice"),
    [
        (lambda root, name: audio_of(root, name).unlink(), 8, "raise max_skipped"),
        (lambda root, name: audio_of(root, name).unlink(), 36, "Correct them."),
        (lambda root, name: set_transcript(root, name, "XYZZY"), 8, "raise max_skipped"),
        (lambda root, name: set_transcript(root, name, "SEVEN " * 100), 8, "raise max_skipped"),
    ],
)
def test_too_many_stop_the_run_and_are_all_listed(spoil, count, advice, corpus_copy, tmp_path):
    names = list(said(corpus_copy, "train"))[:count]
    for name in names:
        spoil(corpus_copy, name)
    run_tiny(corpus_copy, tmp_path / "out").refused(f"{count} of 36", "skipped.tsv", advice)
    assert skipped(tmp_path / "out").keys() == set(names)


def test_digital_silence_around_utterances_only_shifts_times(corpus_copy, tiny_run, tmp_path):
    for path in corpus_copy.glob("wav/*/*/*.wav"):
        samples, rate = soundfile.read(path, dtype="int16")
        if samples[0] and samples[-1]:  # or a sample of its own would be cut with the padding
            soundfile.write(path, np.pad(samples, 3 * rate), rate)
    run_tiny(corpus_copy, tmp_path / "out").succeeded()
    padded, plain = products(tmp_path / "out"), products(tiny_run)
    changed = {name.rsplit("/")[-1] for name in plain if padded[name] != plain[name]}
    assert changed <= {"hyp.ctm", "lattices.safetensors"}
    later, earlier = (
        np.loadtxt(out / "tri3/decode/test/hyp.ctm", usecols=2)
        for out in (tmp_path / "out", tiny_run)
    )
    assert set(np.round(later - earlier, 2)) - {0} == {3}
