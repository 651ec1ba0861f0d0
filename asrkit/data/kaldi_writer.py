"""A corpus as a Kaldi data directory, sorted as its validate_data_dir.sh demands."""

import logging
import wave
from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from lhotse import MonoCut
from lhotse.utils import fastcopy

from asrkit.data.corpus import NO_SAMPLES, load_waveform
from asrkit.data.cut_audio import is_plain
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.io.ark import check_key

logger = logging.getLogger(__name__)

AUDIO_FOLDER = "wav"
_JOINERS = "-!"  # between a speaker and an id. The second sorts before all else in a name.


class _Track(NamedTuple):
    """Kaldi's recordings have one channel. This is one of a file's, or their mean."""

    recording: str
    channels: tuple[int, ...]


def write_data_directory(
    cuts: list[MonoCut], folder: Path, final: Path, sample_rate: int | None = None
) -> tuple[int, list[Skipped]]:
    """Into `folder`, which is to become `final`. Returns the number written, and the others."""
    rates = Counter(cut.sampling_rate for cut in cuts)
    rate = sample_rate or max(sorted(rates), key=rates.__getitem__, default=0)
    tracks: dict[_Track, list[MonoCut]] = defaultdict(list)
    skipped: list[Skipped] = []
    for cut in cuts:
        try:
            check_key(cut.id)
            check_key(cut.supervisions[0].speaker)
            channels = tuple(np.atleast_1d(cut.channel).tolist())
            tracks[_Track(cut.recording_id, channels)].append(cut)
        except AsrkitError as error:
            skipped.append(Skipped(cut.id, str(error)))
    paths = {}
    for number, (track, own) in enumerate(tracks.items()):
        try:
            paths[track] = _readable_audio(own[0], rate, folder, final, number)
        except AsrkitError as error:
            skipped += [Skipped(cut.id, str(error)) for cut in own]
    kept = {cut.id: (cut, track) for track in paths for cut in tracks[track]}
    for name, lines in _tables(kept, paths).items():
        text = "".join(f"{key} {lines[key]}".rstrip() + "\n" for key in sorted(lines))
        (folder / name).write_bytes(text.encode("utf-8", "surrogateescape"))
    return len(kept), skipped


def _tables(
    kept: dict[str, tuple[MonoCut, _Track]], paths: dict[_Track, Path]
) -> dict[str, dict[str, str]]:
    """Python sorts strings by code point, which is the order of their bytes in UTF-8."""
    ids = _sortable_ids({name: cut.supervisions[0].speaker for name, (cut, _) in kept.items()})
    is_whole = len(paths) == len(kept) and all(
        cut.start == 0 and cut.num_samples == cut.recording.num_samples for cut, _ in kept.values()
    )
    uses = Counter(track.recording for track in paths)
    tables: dict[str, dict[str, str]] = defaultdict(dict)
    said = defaultdict(list)
    for name, (cut, track) in kept.items():
        key, supervision, recording = ids[name], cut.supervisions[0], track.recording
        if uses[recording] > 1:
            recording += "-channel" + "+".join(map(str, track.channels))
        if is_whole:
            recording = key
        else:
            tables["segments"][key] = f"{recording} {cut.start:.6f} {cut.end:.6f}"
        if supervision.text is not None:
            tables["text"][key] = supervision.text
        if key != name:
            tables["utt_map"][name] = key
        tables["wav.scp"][recording] = str(paths[track])
        tables["reco2dur"][recording] = f"{cut.recording.duration:.6f}"
        tables["utt2dur"][key], tables["utt2spk"][key] = f"{cut.duration:.6f}", supervision.speaker
        said[supervision.speaker].append(key)
    return tables | {"spk2utt": {speaker: " ".join(sorted(own)) for speaker, own in said.items()}}


def _sortable_ids(speakers: Mapping[str, str]) -> dict[str, str]:
    """Sorting by id must also sort by speaker. Where it does not, the speaker is put first."""

    def fits(ids: dict[str, str]) -> bool:
        rows = sorted((ids[name], speaker) for name, speaker in speakers.items())
        return all(a[0] < b[0] and a[1] <= b[1] for a, b in pairwise(rows))

    if fits(ids := {name: name for name in speakers}):
        return ids
    for joiner in _JOINERS:
        if fits(ids := {name: speaker + joiner + name for name, speaker in speakers.items()}):
            logger.warning("Kaldi needs ids that start with the speaker. utt_map has the new ones.")
            return ids
    raise AsrkitError('the ids cannot be sorted by speaker. Rename the speakers that hold a "!".')


def _readable_audio(cut: MonoCut, rate: int, folder: Path, final: Path, number: int) -> Path:
    """Kaldi reads only 16-bit WAV, of one rate. Other audio is copied into that form."""
    recording, path = cut.recording, Path(cut.recording.sources[0].source)
    is_fit = (recording.sampling_rate, recording.num_channels) == (rate, 1)
    if is_fit and is_plain(recording) and _is_plain_wav(path):
        return path
    whole = fastcopy(cut, start=0.0, duration=recording.duration, supervisions=[])
    samples = (32768 * load_waveform(whole, rate)).round().clip(-32768, 32767).astype(np.int16)
    require(len(samples), f"{path}: {NO_SAMPLES}")
    copy = Path(AUDIO_FOLDER, f"{number // 1000:03}", f"{number:06}.wav")
    (folder / copy).parent.mkdir(parents=True, exist_ok=True)
    with (folder / copy).open("wb") as file:
        soundfile.write(file, samples, rate, "PCM_16", format="WAV")
    return final.absolute() / copy


def _is_plain_wav(path: Path) -> bool:
    """Also by its name, in which Kaldi would take a final `|`, `]` or `:5` for syntax."""
    if path.suffix.lower() != ".wav" or not str(path).isprintable():
        return False
    try:
        with wave.open(str(path)) as file:
            return file.getsampwidth() == 2 and 2 * file.getnframes() < path.stat().st_size
    except (wave.Error, EOFError, RuntimeError):
        return False
