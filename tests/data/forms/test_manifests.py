from dataclasses import replace

import numpy as np
import pytest
from lhotse import AudioSource, CutSet, Recording, RecordingSet, SupervisionSegment, SupervisionSet

from asrkit.data.corpus import load_waveform
from asrkit.data.forms import read_utterances
from asrkit.errors import AsrkitError
from tests.data.forms.files import RATE, assert_skipped, noise, said, sound, spans, write

SUPERVISIONS = SupervisionSet.from_segments(
    [
        SupervisionSegment("s0", "r", 0.25, 0.5, 0, "one", speaker="ann"),
        SupervisionSegment("s1", "r", 0.75, 0.75, 1, "two", speaker="bob"),
    ]
)
EXPECTED = {"s0": ("ann", "one"), "s1": ("bob", "two")}


@pytest.fixture(params=["one file", "a file for each channel"])
def recording(request, tmp_path):
    samples = noise(2, channels=(2,))
    if request.param == "one file":
        return Recording.from_file(sound(tmp_path / "r.wav", samples))
    files = [sound(tmp_path / f"{channel}.wav", samples[:, channel]) for channel in (0, 1)]
    sources = [AudioSource("file", [channel], str(path)) for channel, path in enumerate(files)]
    return Recording("r", sources, RATE, 2 * RATE, 2.0)


@pytest.mark.parametrize("suffix", [".jsonl.gz", ".json"])
def test_each_kind_of_manifest_gives_what_lhotse_loads(recording, suffix, tmp_path):
    recordings = RecordingSet.from_recordings([recording])
    cuts = CutSet.from_manifests(recordings, SUPERVISIONS)
    manifests = {
        "x_recordings_train": recordings,
        "x_supervisions_train": SUPERVISIONS,
        "whole": cuts,
        "trimmed": cuts.trim_to_supervisions(keep_overlapping=False).to_eager(),
        "windows": cuts.cut_into_windows(1.0).to_eager(),
    }
    for name, manifest in manifests.items():
        manifest.to_file(tmp_path / (name + suffix))
    SUPERVISIONS.subset(first=1).to_file(tmp_path / f"x_supervisions_dev{suffix}")
    for name in manifests:
        found = read_utterances(tmp_path / (name + suffix))
        assert said(found) == EXPECTED
        for cut, each in zip(found.cuts, SUPERVISIONS, strict=True):
            expected = recording.load_audio(each.channel, each.start, each.duration)[0]
            assert np.array_equal(load_waveform(cut, RATE), expected)


def test_bad_items_are_named_and_the_rest_kept(tmp_path):
    good = Recording.from_file(sound(tmp_path / "r.wav", noise(2)))
    remote = replace(good, id="remote", sources=[AudioSource("url", [0], "file:///absent.wav")])
    recordings = [good, remote, replace(good.perturb_speed(1.1), id="fast")]
    RecordingSet.from_recordings(recordings).to_file(tmp_path / "recordings.jsonl")
    assert spans(read_utterances(tmp_path, needs_text=False)) == {
        "r": (0, 2),
        "fast": (0, pytest.approx(2 / 1.1, abs=1e-3)),
    }
    names = "r", "remote", "fast", "absent"
    lines = [f'{{"id": "{n}", "recording_id": "{n}", "start": 0, "text": "a"}}' for n in names]
    lines += ['{"id": "mute", "recording_id": "r", "start": 0}', '{"id": "x", "recording_id": "r"}']
    write(tmp_path / "supervisions.jsonl", "\n".join(lines))
    found = read_utterances(tmp_path)
    assert list(said(found)) == ["r", "fast"]
    causes = {"remote": "--allow-commands", "mute": "no transcript", "x": "no 'start'"}
    assert_skipped(found, absent="supervisions.jsonl, line 4", **causes)


def test_commands_run_only_when_allowed(tmp_path):
    line = f"touch {tmp_path}/ran; cat {sound(tmp_path / 'r.wav')}"
    recording = Recording("r", [AudioSource("command", [0], line)], RATE, RATE // 2, 0.5)
    CutSet.from_cuts([recording.to_cut()]).to_file(tmp_path / "cuts.jsonl")
    with pytest.raises(AsrkitError, match=r"cuts.jsonl, line 1: .*--allow-commands"):
        read_utterances(tmp_path, needs_text=False)
    assert not (tmp_path / "ran").exists()
    [cut] = read_utterances(tmp_path, needs_text=False, allow_commands=True).cuts
    assert np.array_equal(load_waveform(cut, RATE) * 2**15, noise())


def test_overlapping_speech_is_listed_once_after_trimming(tmp_path):
    recordings = RecordingSet([Recording.from_file(sound(tmp_path / "r.wav", noise(2)))])
    turns = [SupervisionSegment(f"s{n}", "r", 0.31234 * n, 0.71117, text="a") for n in range(4)]
    cuts = CutSet.from_manifests(recordings, SupervisionSet(turns)).trim_to_supervisions()
    cuts.to_file(tmp_path / "cuts.jsonl")
    found = read_utterances(tmp_path)
    assert spans(found) == {s.id: pytest.approx((s.start, s.end), abs=1e-3) for s in turns}
    clash = [turns[0], replace(turns[1], id="s0")]  # another utterance under the same id
    CutSet([replace(recordings[0].to_cut(), supervisions=clash)]).to_file(tmp_path / "cuts.jsonl")
    assert_skipped(read_utterances(tmp_path), s0="repeated")


def test_features_are_not_supervisions(tmp_path):
    recordings = RecordingSet([Recording.from_file(sound(tmp_path / "r.wav", noise(2)))])
    recordings.to_file(tmp_path / "recordings.jsonl")
    features = '{"recording_id": "r", "start": 0, "duration": 2, "storage_type": "numpy_files"}'
    write(tmp_path / "features.jsonl", features)
    for path in tmp_path, tmp_path / "recordings.jsonl":
        assert spans(read_utterances(path, needs_text=False)) == {"r": (0, 2)}
