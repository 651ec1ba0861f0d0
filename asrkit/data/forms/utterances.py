"""From a corpus's listing to Lhotse cuts, by the headers of its audio files."""

import json
import os
from collections import Counter
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path

from lhotse import AudioSource, CutSet, MonoCut, MultiCut, Recording, SupervisionSegment

from asrkit.data.corpus import NO_SAMPLES
from asrkit.data.cut_audio import lhotse_errors
from asrkit.data.forms.listing import BadEntry, Described, Entry, Fault, Listing, Problem, as_name
from asrkit.data.forms.paths import distinct_places, id_place
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.io.audio import MAX_OVERSHOOT, AudioInfo, audio_info


@dataclass(frozen=True)
class Utterances:
    """Each cut has one supervision, of the same id, with its speaker and its text as spelled."""

    cuts: CutSet
    problems: list[Problem]
    places: dict[str, str]  # by id, a relative path without a suffix that no other has
    recording_places: dict[str, str]  # the same by recording id, for one output a recording
    origins: dict[str, str]  # by id, the file and line that list it
    references: dict[str, list[str]]  # words by id, also of those left out, where known
    skipped_speakers: dict[str, str]
    entries: dict[str, Entry]  # of the cuts

    @property
    def skipped(self) -> list[Skipped]:
        return [Skipped(utterance, reason) for _, utterance, reason in self.problems]


def open_listing(listing: Listing) -> Utterances:
    """Its audio must have been fetched. Damage behind a sound header shows only on loading."""
    recordings = _Recordings()
    kept = []
    for entry in listing.entries:
        try:
            kept.append((entry, _cut(entry, recordings.of(entry))))
        except BadEntry as error:
            listing.drop(entry, error)
    texts = listing.lost_texts | {entry.id: entry.text for entry, _ in kept}
    shares = Counter(cut.recording_id for _, cut in kept)
    places = {entry.id: _place(entry, shares[cut.recording_id] == 1) for entry, cut in kept}
    homes = {cut.recording_id: entry.place or id_place(cut.recording_id) for entry, cut in kept}
    return Utterances(
        cuts=CutSet.from_cuts(cut for _, cut in kept),
        problems=listing.problems,
        places=distinct_places(places),
        recording_places=distinct_places(homes),
        origins={entry.id: entry.origin for entry, _ in kept},
        references={name: text.split() for name, text in texts.items() if text is not None},
        skipped_speakers=listing.lost_speakers,
        entries={entry.id: entry for entry, _ in kept},
    )


def _place(entry: Entry, is_alone: bool) -> str:
    if entry.place is None:
        return id_place(entry.id)
    if is_alone:
        return entry.place
    folder, slash, _ = entry.place.rpartition("/")
    return folder + slash + id_place(entry.id.rpartition("/")[2])


class _Recordings:
    """Opens each file once, however many segments it has."""

    def __init__(self) -> None:
        self._headers: dict[Path, AudioInfo | tuple[Fault, str]] = {}
        self._named: dict[str, Recording] = {}

    def of(self, entry: Entry) -> Recording:
        headers = [self._header_of(path, entry) for path in entry.files]
        name = as_name(entry.recording or entry.id)
        if isinstance(entry.audio, Described):
            recording = replace(_described(entry.audio, entry.origin), id=name)
        else:
            [(rate, length, channels)] = headers
            sources = [AudioSource("file", list(range(channels)), str(entry.files[0].absolute()))]
            recording = Recording(name, sources, rate, length, length / rate)
        while self._named.get(recording.id, recording) != recording:
            recording.id += "_"  # a Lhotse recording may have a file for each channel
        return self._named.setdefault(recording.id, recording)

    def _header_of(self, path: Path, entry: Entry) -> AudioInfo:
        if path not in self._headers:
            self._headers[path] = _header(path)
        header = self._headers[path]
        if not isinstance(header, AudioInfo):
            fault, reason = header
            # The transcript beside a file says no more about where that file is.
            is_beside = entry.origin.rpartition(".")[0] == str(path).rpartition(".")[0]
            is_plain = is_beside and entry.origin.endswith((".txt", ".lab"))
            where = "" if is_plain or reason.startswith(entry.origin) else f"{entry.origin}: "
            raise BadEntry(fault, where + reason)
        return header


def _described(audio: Described, origin: str) -> Recording:
    try:
        with lhotse_errors(origin):
            recording = Recording.from_dict(json.loads(audio.text))
            recording.channel_ids = list(map(int, recording.channel_ids))
            require(recording.sources and recording.channel_ids, NO_SAMPLES)
            require(0 < recording.duration * recording.sampling_rate < inf, NO_SAMPLES)
            recording.to_dict()  # a wrong transform would otherwise stop the saving of its set
            return recording
    except AsrkitError as error:
        raise BadEntry(Fault.MALFORMED, str(error)) from error


def _header(path: Path) -> AudioInfo | tuple[Fault, str]:
    if not os.path.isfile(path):  # noqa: PTH113, since Path's raises on a name that is too long
        return Fault.NO_AUDIO, f"{path}: no such audio file. Add it, or correct the path."
    try:
        info = audio_info(path)
    except AsrkitError as error:
        return Fault.BAD_AUDIO, str(error)
    if not info.num_samples:
        return Fault.EMPTY_AUDIO, f"{path}: {NO_SAMPLES}"
    return info


def _cut(entry: Entry, recording: Recording) -> MonoCut | MultiCut:
    start, duration = _span(entry, recording)
    channels = list(entry.channels or recording.channel_ids)
    if absent := set(channels).difference(recording.channel_ids):
        raise BadEntry(
            Fault.SEGMENT,
            f"{entry.origin}: {entry.files[0]} has no channel {max(absent)}. "
            f"Choose from {min(recording.channel_ids)} to {max(recording.channel_ids)}.",
        )
    kind, channel = (MonoCut, channels[0]) if len(channels) == 1 else (MultiCut, channels)
    text = entry.text and " ".join(entry.text.split())
    speaker = as_name(entry.speaker or recording.id)
    supervision = SupervisionSegment(
        entry.id, recording.id, 0.0, duration, channel, text, speaker=speaker
    )
    return kind(entry.id, start, duration, channel, [supervision], recording=recording)


def _span(entry: Entry, recording: Recording) -> tuple[float, float]:
    """The start and the duration, on whole samples and clipped to the audio."""
    rate, length = recording.sampling_rate, recording.duration
    start, end = entry.start, length if entry.end is None else entry.end
    if not -MAX_OVERSHOOT <= start < length or end > length + MAX_OVERSHOOT:
        cause = f"is not within {entry.files[0]}, which lasts {length:.2f} s"
    else:
        first, last = (round(min(max(time, 0.0), length) * rate) for time in (start, end))
        if first < last:
            return first / rate, (last - first) / rate
        cause = "does not end after it starts"
    raise BadEntry(
        Fault.SEGMENT,
        f"{entry.origin}: the segment from {start:g} to {end:g} s {cause}. "
        "Correct its times, which are in seconds.",
    )
