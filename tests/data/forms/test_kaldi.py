import shlex

import numpy as np
import pytest

from asrkit.data.corpus import load_waveform
from asrkit.data.forms import read_utterances
from asrkit.errors import AsrkitError
from tests.data.forms.files import RATE, assert_skipped, noise, said, sound, spans, write

STEREO = noise(2, channels=(2,))


@pytest.fixture
def directory(tmp_path):
    """Audio paths start at the recipe's folder, two above the directory."""
    sound(tmp_path / "audio/my  call.wav", STEREO)
    sound(tmp_path / "audio/a.wav", noise(2))

    def make(scp, **files):
        for name, text in {"wav.scp": scp, **files}.items():
            write(tmp_path / "data/train" / name, text)
        return tmp_path / "data/train"

    return make


@pytest.mark.parametrize(
    "speakers", [{"utt2spk": "16-1 16\n167-1\t167"}, {"spk2utt": "167 167-1\n16 16-1"}]
)
def test_unsorted_files_without_segments_and_with_speakers_16_and_167(directory, speakers):
    scp = "167-1 audio/a.wav\n16-1  audio/my  call.wav"
    folder = directory(scp, text="16-1\n167-1 a\u3000b", **speakers)
    expected = {"167-1": ("167", "a b"), "16-1": ("16", "")}
    assert said(read_utterances(folder)) == said(read_utterances(folder / "wav.scp")) == expected
    assert np.allclose(load_waveform(read_utterances(folder).cuts[1], RATE), STEREO.mean(1) / 2**15)


def test_segments_are_clipped_and_a_large_overshoot_is_named(directory):
    times = {"a": "1 2.004", "b": "0.5 -1", "c": "1 5", "d": "1 0.5", "e": "2.1 2.2", "f": "x 1"}
    segments = "".join(f"{name} r {span}\n" for name, span in times.items()) + "g r 0 1 1\nh r"
    found = read_utterances(directory("r audio/a.wav", segments=segments), needs_text=False)
    assert spans(found) == {"a": (1, 2), "b": (0.5, 2)}
    assert {speaker for speaker, _ in said(found).values()} == {"r"}
    causes = {"d": "does not end after", "e": "not within", "f": "not a time", "g": "no channel 1"}
    assert_skipped(found, c="segments, line 3", h="line 8", **causes)


def test_ids_that_are_missing_or_repeated_are_named(directory):
    scp = "".join(f"{name} audio/a.wav\n" for name in ["ok", "mute", "twice", "two", "two", "who"])
    text = "ok a\ndeaf b c\ntwice a\ntwice b\ntwo a\nwho a"
    speakers = "".join(f"{name} s\n" for name in ["ok", "mute", "twice", "two", "deaf", "ghost"])
    found = read_utterances(directory(scp, text=text, utt2spk=speakers))
    assert list(said(found)) == ["ok"]
    assert_skipped(
        found,
        mute='wav.scp, line 2: "mute" is not in text',
        deaf='text, line 2: "deaf" is not in wav.scp',
        ghost='utt2spk, line 6: "ghost" is not in wav.scp',
        who="not in utt2spk",
        twice="text, line 4",
        two="wav.scp, line 5",
    )
    assert found.references["deaf"] == ["b", "c"]
    assert found.skipped_speakers["deaf"] == "s"


def test_the_sides_of_a_call_are_its_channels(directory):
    scp = "x-A audio/my  call.wav\nx-B audio/my  call.wav"
    folder = directory(scp, reco2file_and_channel="x-A x A\nx-B x B")
    sides = [load_waveform(cut, RATE) for cut in read_utterances(folder, needs_text=False).cuts]
    assert np.array_equal(np.transpose(sides) * 2**15, STEREO)


def test_ids_cannot_lead_an_output_out_of_its_folder(directory):
    scp = "".join(f"{name} audio/a.wav\n" for name in ["../../x", "/etc/x", "a", "A", "c:\\x"])
    places = read_utterances(directory(scp), needs_text=False).places
    assert list(places.values()) == ["_./_./x", "_/etc/x", "a", "A-2", "c__x"]


def test_commands_run_only_when_allowed_and_again_when_their_file_changes(directory, tmp_path):
    source = tmp_path / "audio/my  call.wav"
    line = f"echo ran >> {tmp_path}/log.$$; cat {shlex.quote(str(source))}"
    folder = directory(f"r {line} |\nbad echo no luck >&2; false |", text="r a\nbad b")
    with pytest.raises(AsrkitError, match=r"wav.scp, line 1: .*--allow-commands"):
        read_utterances(folder)
    assert not list(tmp_path.glob("log.*"))
    for _ in range(2):
        found = read_utterances(folder, allow_commands=True)
    assert len(list(tmp_path.glob("log.*"))) == 1
    assert_skipped(found, bad="line 2: the command failed (no luck)")
    assert found.cuts[0].recording.sources[0].type == "file"
    sound(source, noise(1, seed=5))
    [cut] = read_utterances(folder, allow_commands=True).cuts
    assert np.array_equal(load_waveform(cut, RATE) * 2**15, noise(1, seed=5))
