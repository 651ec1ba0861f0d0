"""Cuts that are not one plain file. Lhotse's own loaders are the oracle."""

import json
import tarfile
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
import soundfile
from lhotse import AudioSource, CutSet, Features, Recording, SupervisionSegment
from lhotse.features.io import get_writer

from asrkit.data.corpus import load_waveform
from asrkit.data.forms import read_listing, read_utterances
from asrkit.data.forms.described import cuts_on_disk, recording_version
from asrkit.data.kaldi_writer import write_data_directory
from asrkit.data.listed import ListedCorpus
from asrkit.data.stored_features import stored_features
from asrkit.errors import AsrkitError, Skipped
from asrkit.io.audio import mix_channels
from tests.data.forms.files import RATE, assert_skipped, noise, said, sound, write


def spoken(path, seed=0, samples=None):
    """A cut of one second from the middle of a file, all of which is one utterance."""
    recording = Recording.from_file(sound(path, noise(2, seed) if samples is None else samples))
    cut = recording.to_cut().truncate(offset=0.31, duration=1.0, preserve_id=True)
    cut.supervisions = [SupervisionSegment(cut.id, recording.id, 0, 1.0, cut.channel, "a")]
    return cut


def impulse(folder, channels=()):
    return Recording.from_file(sound(folder / "room.wav", noise(0.05, 9, channels)))


def two_files(cut, folder):
    other = AudioSource("file", [1], str(sound(folder / "right.wav", noise(2, 5))))
    recording = Recording("both", [*cut.recording.sources, other], RATE, 2 * RATE, 2.0)
    both = recording.to_cut().truncate(offset=0.31, duration=1.0)
    return replace(both, supervisions=[replace(cut.supervisions[0], channel=[0, 1])])


def stereo(folder):
    return spoken(folder / "stereo.wav", samples=noise(2, channels=(2,)))


def hum(folder):
    cut = spoken(folder / "hum.wav", 3)
    return replace(cut, supervisions=[replace(cut.supervisions[0], text=None)])


def saved(folder, *cuts):
    lines = (json.dumps(each, default=str) for each in cuts_on_disk(CutSet(cuts), False, folder))
    return write(folder / "cuts.jsonl", "\n".join(lines))


KINDS = {
    "speed": lambda cut, _: cut.perturb_speed(0.9),
    "tempo": lambda cut, _: cut.perturb_tempo(1.1),
    "volume": lambda cut, _: cut.perturb_volume(0.5),
    "reverb": lambda cut, folder: cut.reverb_rir(impulse(folder)),
    "reverb of two": lambda _, f: stereo(f).reverb_rir(impulse(f, (2,)), rir_channels=[0, 1]),
    "padded": lambda cut, _: cut.pad(duration=2, direction="both"),
    "mixed": lambda cut, folder: cut.mix(hum(folder), snr=10),
    "nested": lambda cut, f: cut.reverb_rir(impulse(f)).mix(hum(f), snr=5).perturb_speed(1.1),
    "mixed stereo": lambda _, folder: stereo(folder).mix(hum(folder), snr=10),
    "two files": two_files,
    "two files, faster": lambda cut, folder: two_files(cut, folder).perturb_speed(1.1),
    "in memory": lambda cut, _: cut.move_to_memory().perturb_speed(1.1),
    "mixed in memory": lambda cut, folder: cut.mix(hum(folder), snr=10).move_to_memory(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_what_lhotse_loads(kind, tmp_path):
    given = KINDS[kind](spoken(tmp_path / "a.wav"), tmp_path)
    found = read_utterances(saved(tmp_path, given))
    [cut], supervision = found.cuts, given.supervisions[0]
    assert not found.skipped and cut.id == supervision.id
    if kind == "tempo" and not find_spec("torchaudio"):
        with pytest.raises(AsrkitError, match=r"a\.wav.*torchaudio.*Install"):
            load_waveform(cut, RATE)
        return
    first, count = round(supervision.start * RATE), round(supervision.duration * RATE)
    expected = mix_channels(given.load_audio().T)[first : first + count]
    np.testing.assert_allclose(load_waveform(cut, RATE), expected, atol=1e-6)
    (out := tmp_path / "kaldi").mkdir()
    write_data_directory([cut], out, out)
    [exported] = read_utterances(out).cuts
    if "reverb" not in kind and kind != "tempo":  # which depend on where the audio is cut
        assert np.corrcoef(load_waveform(exported, RATE), expected)[0, 1] > 0.6


def test_a_resampled_cut_has_the_new_rate(tmp_path):
    def tone(rate):
        return 0.5 * np.sin(2 * np.pi * 440 * np.arange(2 * rate) / rate)

    given = spoken(tmp_path / "a.wav", samples=tone(RATE)).resample(8000)
    [cut] = read_utterances(saved(tmp_path, given)).cuts
    assert cut.sampling_rate == 8000
    expected = tone(8000)[2480:10480]
    np.testing.assert_allclose(load_waveform(cut, 8000)[99:-99], expected[99:-99], atol=1e-3)


def test_versions_of_an_utterance_are_all_kept(tmp_path):
    cut = spoken(tmp_path / "a.wav")
    mixes = [cut.mix(hum(tmp_path), snr=snr) for snr in (5, 10)]
    assert list(said(read_utterances(saved(tmp_path, cut, *mixes)))) == ["a", "a-2", "a-3"]


def test_a_change_to_any_file_is_noticed(tmp_path):
    cut, room = spoken(tmp_path / "a.wav"), impulse(tmp_path)
    manifest = saved(tmp_path, two_files(cut, tmp_path).reverb_rir(room), cut.mix(hum(tmp_path)))

    def state():
        corpus = ListedCorpus({"train": read_listing(manifest, True, False)})
        version = recording_version(corpus.open().cuts["train"][0].recording)
        return {path: path.read_bytes() for path in corpus.sources}, version

    for seed, name in enumerate(["room.wav", "right.wav", "hum.wav"], 20):
        before = state()
        assert state() == before
        sound(tmp_path / name, noise(soundfile.info(tmp_path / name).duration, seed))
        files, version = state()
        assert files != before[0] and (version != before[1] or name == "hum.wav")


@pytest.mark.filterwarnings("ignore:You requested a subset")
@pytest.mark.parametrize("kind", ["command", "url"])
@pytest.mark.parametrize("place", ["track", "impulse response", "perturbed"])
def test_nested_commands_and_urls_need_the_flag(kind, place, tmp_path):
    cut, good = spoken(tmp_path / "a.wav"), spoken(tmp_path / "good.wav")
    line = "pipe:" * (kind == "url") + f"touch {tmp_path}/ran; cat {tmp_path}/a.wav"
    remote = replace(cut.recording, sources=[AudioSource(kind, [0], line)])
    given = {
        "track": cut.mix(remote.to_cut()),
        "impulse response": cut.reverb_rir(remote, affix_id=False),
        "perturbed": replace(cut, recording=remote).perturb_volume(0.5, affix_id=False),
    }[place]
    manifest = saved(tmp_path, given, good)
    assert_skipped(read_utterances(manifest), a="--allow-commands")
    assert not (tmp_path / "ran").exists()
    cut = read_utterances(manifest, allow_commands=True).cuts[0]
    assert cut.id == "a" and "touch" not in str(cut.to_dict())
    np.testing.assert_allclose(load_waveform(cut, RATE), given.load_audio()[0, :RATE], atol=1e-6)


def test_a_file_name_never_reaches_a_shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = spoken(tmp_path / "a.wav").perturb_speed(1.1)
    expected = given.load_audio()[0]
    given.recording.sources[0].source = str((tmp_path / "a.wav").rename("a; touch ran.sph"))
    [cut] = read_utterances(saved(tmp_path, given)).cuts
    assert np.array_equal(load_waveform(cut, RATE), expected) and not list(tmp_path.glob("ran*"))


def test_bad_cuts_are_named_and_the_rest_kept(tmp_path):
    lost, odd, torn, good = (spoken(tmp_path / f"{n}.wav") for n in ("lost", "odd", "torn", "good"))
    cuts = lost.mix(hum(tmp_path)), odd.perturb_volume(2, False), torn.pad(2, preserve_id=True)
    manifest = saved(tmp_path, *cuts, good.pad(2))
    (tmp_path / "hum.wav").unlink()
    lines = manifest.read_text().replace("Volume", "Echo").splitlines()
    write(manifest, "\n".join([*lines[:2], lines[2].replace("offset", "x"), lines[3]]))
    found = read_utterances(manifest)
    assert list(said(found)) == ["good"]
    assert_skipped(found, lost="hum.wav: no such file", odd="Echo", torn="line 3")


def shar(folder, cuts, **fields):
    (out := folder / "shar").mkdir()
    CutSet(cuts).to_shar(out, fields, shard_size=3, warn_unused_fields=False)
    return out


def test_a_shar_is_read_and_nothing_is_unpacked_by_name(tmp_path, monkeypatch):
    monkeypatch.setenv("ASRKIT_CACHE", str(tmp_path / "cache"))
    cuts = [spoken(tmp_path / f"{n}.wav", n) for n in range(5)]
    cuts[1].id = str(tmp_path / "outside")
    folder = shar(tmp_path, cuts, recording="flac")
    write(folder / "README.md", "Notes")
    for ours, theirs in zip(read_utterances(folder).cuts, cuts, strict=True):
        assert np.array_equal(load_waveform(ours, RATE), theirs.load_audio()[0])
    assert not list(tmp_path.glob("outside*"))
    with tarfile.open(archive := folder / "recording.000000.tar") as members:
        end = members.getmember("2.flac").offset_data + 100
    write(archive, archive.read_bytes()[:end])
    assert_skipped(read_utterances(folder), **{"2": "recording.000000.tar"})


def test_overlapping_speech_in_a_shar_comes_from_its_own_cut(tmp_path):
    whole = Recording.from_file(sound(tmp_path / "r.wav", noise(2))).to_cut()
    whole.supervisions = [SupervisionSegment(f"s{n}", "r", n / 2, 0.75, text="a") for n in range(3)]
    found = read_utterances(shar(tmp_path, list(whole.trim_to_supervisions()), recording="wav"))
    assert {cut.id: cut.duration for cut in found.cuts} == {"s0": 0.75, "s1": 0.75, "s2": 0.75}


def with_features(cut, folder, kind="numpy_files"):
    values = np.random.default_rng(0).normal(size=(200, 5)).astype(np.float32)
    with get_writer(kind)(str(folder / cut.id)) as writer:
        store = kind, writer.storage_path, writer.write(cut.id, values)
    return replace(cut, features=Features("kaldi-fbank", 200, 5, 0.01, RATE, 0, 2.0, *store))


@pytest.mark.parametrize(
    "kind", ["numpy_files", "memory_npy", "lilcom_files", "lilcom_chunky", "numpy_hdf5", "shar"]
)
def test_stored_features_are_what_lhotse_loads(kind, tmp_path):
    for package, word in ("lilcom", "lilcom"), ("h5py", "hdf5"):
        if word in kind:
            pytest.importorskip(package)
    stored = "numpy_files" if kind in ("shar", "memory_npy") else kind
    cut = with_features(spoken(tmp_path / "a.wav"), tmp_path, stored).drop_recording()
    path, expected = saved(tmp_path, cut, cut.pad(2, direction="both")), cut.load_features()
    if kind in ("shar", "memory_npy"):
        path = shar(tmp_path, [cut], features="numpy")
    if kind == "memory_npy":
        path = saved(tmp_path, *CutSet.from_shar(in_dir=path))
    table = stored_features(path, allow_commands=False)
    items = list(table.read())
    assert [item.key for item in items] == table.labels(needs_text=True).ids
    for item in items:
        np.testing.assert_allclose(item.value, expected, atol=1e-5)
    assert len(table.files()) == 2 and all(each.is_file() for each in table.files())
    assert all("features=external" in reason for _, reason in read_utterances(path).skipped)


def test_versions_that_have_only_features_are_all_kept(tmp_path):
    cut = spoken(tmp_path / "a.wav")
    cuts = [with_features(replace(cut, id=name), tmp_path).drop_recording() for name in "xy"]
    table = stored_features(saved(tmp_path, *cuts), allow_commands=False)
    assert [item.key for item in table.read()] == ["a", "a-2"]


def test_stored_features_run_no_code(tmp_path):
    cuts = [with_features(spoken(tmp_path / f"{n}.wav"), tmp_path) for n in "abcd"]
    cuts[0] = cuts[0].move_to_memory()
    file = f"{cuts[1].features.storage_path}/{cuts[1].features.storage_key}"
    cuts[1].features.storage_path = f"pipe:touch {tmp_path}/ran; cat {file} #"
    objects = np.array([{}], object)
    np.save(f"{cuts[2].features.storage_path}/{cuts[2].features.storage_key}", objects)
    results = list(stored_features(saved(tmp_path, *cuts), allow_commands=False).read())
    assert [isinstance(each, Skipped) for each in results] == [True, True, True, False]
    for each, cause in zip(results, ["pickle", "--allow-commands", "allow_pickle"], strict=False):
        assert cause in each.reason
    assert not (tmp_path / "ran").exists()
