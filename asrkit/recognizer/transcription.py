"""Transcribing any number of recordings of any length, a batch at a time."""

import logging
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, groupby, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from asrkit.acoustic.adaptation.outcome import Outcome, warn_of_backing_off
from asrkit.decoding.decoder import Decoder, SearchedBatch
from asrkit.decoding.transcript import Transcript, Word
from asrkit.devices import batch_frames
from asrkit.errors import AsrkitError, result_or_error
from asrkit.features.bandwidth import TELEPHONE_RATE, is_narrowband
from asrkit.features.batch import Batch
from asrkit.kernels.parallel import count_jobs, ordered_map, pipelined, private_threads
from asrkit.lattice.header import Utterance
from asrkit.lattice.lattice import Lattice
from asrkit.speech.batches import Stretch, plan_batches, seconds_of
from asrkit.speech.channels import Channel, check_channel, split_channels
from asrkit.speech.pieces import UTTERANCE_SECONDS, Piece, read_pieces, tell_voices_apart
from asrkit.speech.reader import SpeakerBatch, batch_of
from asrkit.speech.sources import WaveSource

logger = logging.getLogger(__name__)

_BATCHES_A_THREAD = 4  # with fewer, threads would stand idle while the last ones finish
_TURN_PAUSE_SECONDS = 0.7

Made = TypeVar("Made")
_Result = Transcript | AsrkitError
_Track = WaveSource | AsrkitError  # a recording, or one of its channels


class _Loaded(NamedTuple):
    """A batch that is ready for the search."""

    batch: list[Stretch]
    by_stretch: list[list[Piece] | AsrkitError]
    pieces: list[Piece]  # of all stretches, with guessed speakers told apart
    order: np.ndarray  # of the pieces, by speaker
    speakers: list[Hashable]
    features: Batch | None  # in that order; None if there is no piece


class _Decoded(NamedTuple):
    words: list[_Result]  # of each stretch
    backed_off: dict[str, str]  # what each known speaker got, if adaptation fell short


def transcribe_or_raise(
    decoder: Decoder, sources: Sequence[WaveSource], jobs: int | None, channel: Channel = "auto"
) -> list[Transcript]:
    """The transcript of each source. It takes threads of its own, so callers may overlap."""
    jobs = count_jobs(jobs)
    if len(sources) == 1 and sources[0].seconds <= UTTERANCE_SECONDS:
        jobs = 1
    transcripts = []
    with private_threads(jobs):
        for result in transcribe_sources(decoder, sources, jobs, channel):
            if isinstance(result, AsrkitError):
                raise result
            transcripts.append(result)
    return transcripts


def transcribe_sources(
    decoder: Decoder,
    sources: Sequence[WaveSource | AsrkitError],
    jobs: int,
    channel: Channel = "auto",
) -> Iterator[Transcript | AsrkitError]:
    """A result for each source, in order, as soon as it is known. A bad one gives its error.

    `jobs` is the number of threads that `ordered_map` has.
    """
    check_channel(channel)

    def split(source: _Track) -> Mapping[int | None, _Track]:
        if isinstance(source, AsrkitError):
            return {None: source}
        found = result_or_error(split_channels, source, channel)
        return {None: found} if isinstance(found, AsrkitError) else found

    by_source = _map_unless_alone(split, sources)
    tracks = [track for each in by_source for track in each.values()]
    if decoder.acoustic.sample_rate > TELEPHONE_RATE:
        tracks = _watched_for_narrowband(tracks)
    results = _transcribe_tracks(decoder, tracks, jobs)
    for each in by_source:
        yield _join_channels({number: next(results) for number in each})
    next(results, None)  # which gives the warnings about them all


def transcribe_features(
    decoder: Decoder, speakers: Iterable[SpeakerBatch]
) -> Iterator[tuple[str, Transcript]]:
    """The id and the transcript of each utterance, from base features."""
    backed_off: dict[str, str] = {}
    for speaker in speakers:
        lattices, outcome = decoder.search(speaker.batch)
        backed_off |= outcome.backed_off([speaker.name])
        for name, lattice in zip(speaker.ids, lattices, strict=True):
            transcript = decoder.transcript(lattice, Utterance(name, speaker.name))
            yield name, transcript or _no_words(name, "it")
    warn_of_backing_off("transcribe", backed_off)


def _no_words(name: str, part: str) -> Transcript:
    logger.warning("%s: no path through the graph fits %s, so it has no words.", name, part)
    return Transcript(words=())


def _map_unless_alone(work: Callable[[Any], Made], items: Sequence[Any]) -> list[Made]:
    """`ordered_map`, but a lone item stays on this thread, which can share out its parts."""
    return list((map if len(items) == 1 else ordered_map)(work, items))


def _join_channels(results: dict[int | None, _Result]) -> _Result:
    """One transcript, turn by turn, so that overlapping sentences stay whole."""
    turns: list[list[Word]] = []
    transcripts = []
    for channel, result in results.items():
        if channel is None or isinstance(result, AsrkitError):
            return result
        words = [replace(word, channel=channel) for word in result.words]
        pauses = np.array([later.start - word.end for word, later in pairwise(words)])
        edges = [0, *(np.flatnonzero(pauses >= _TURN_PAUSE_SECONDS) + 1), len(words)]
        turns += [words[start:stop] for start, stop in pairwise(edges) if words]
        transcripts.append(result)
    rejections = [each.is_rejected for each in transcripts if each.is_rejected or each.words]
    is_rejected = any(rejections) and all(rejections)
    turns.sort(key=lambda turn: turn[0].start)
    tags = tuple(tag for each in transcripts for tag in each.tags)
    return Transcript(words=tuple(chain.from_iterable(turns)), is_rejected=is_rejected, tags=tags)


def _watched_for_narrowband(
    tracks: list[_Track],
) -> list[_Track]:
    """The same tracks, with one warning if any proves to be telephone speech at a higher rate."""
    unwarned = threading.Lock()

    def read(track: WaveSource, rate: int, offset: float, seconds: float | None) -> np.ndarray:
        samples = track.read(rate, offset, seconds)
        if not unwarned.locked() and is_narrowband(samples, rate) and unwarned.acquire(False):
            logger.warning(
                "%s: like telephone speech, it holds nothing above 4000 Hz, though it is saved at "
                "%d Hz. Expect more errors, or use a model that was trained at 8000 Hz.",
                track.name,
                track.sample_rate,
            )
        return samples

    return [
        each._replace(read=partial(read, each))
        if isinstance(each, WaveSource) and each.sample_rate > TELEPHONE_RATE
        else each
        for each in tracks
    ]


def _transcribe_tracks(decoder: Decoder, sources: Sequence[_Track], jobs: int) -> Iterator[_Result]:
    usable = {index: each for index, each in enumerate(sources) if isinstance(each, WaveSource)}
    if decoder.takes_whole_recordings:
        usable = {index: each._replace(is_whole=True) for index, each in usable.items()}
    device = decoder.model.device
    mixed_frames = 0 if device.type == "cpu" else batch_frames(device)
    batches = plan_batches(
        usable, mixed_frames * decoder.model.extractor.config.frame_seconds, decoder.takes_stretches
    )
    decoded = zip(batches, _decode_all(decoder, batches, jobs), strict=True)
    expected = Counter(stretch.recording for batch in batches for stretch in batch)
    heard: dict[int, list[_Result]] = defaultdict(list)
    backed_off: dict[str, str] = {}
    for index, source in enumerate(sources):
        while len(heard[index]) < expected[index]:
            batch, found = next(decoded)
            backed_off |= found.backed_off
            for stretch, words in zip(batch, found.words, strict=True):
                heard[stretch.recording].append(words)
        parts = heard.pop(index)
        yield source if isinstance(source, AsrkitError) else _joined(parts)
    warn_of_backing_off("transcribe", backed_off)


def _joined(parts: Sequence[_Result]) -> _Result:
    words, tags, is_rejected = list[Word](), list[str](), False
    for part in parts:
        if isinstance(part, AsrkitError):
            return part
        words += part.words
        tags += part.tags
        is_rejected |= part.is_rejected
    return Transcript(words=tuple(words), is_rejected=is_rejected, tags=tuple(tags))


def _decode_all(decoder: Decoder, batches: list[list[Stretch]], jobs: int) -> Iterator[_Decoded]:
    """A GPU searches each batch while the host reads the next and makes words of the last.

    On a CPU a thread takes a whole batch, and one that is much of the work is spread over them all.
    """

    def search(loaded: _Loaded) -> tuple[_Loaded, SearchedBatch | None]:
        return loaded, None if loaded.features is None else decoder.search(loaded.features)

    def decode(batch: list[Stretch]) -> _Decoded:
        return _read_words(decoder, *search(_load(decoder, batch)))

    if decoder.model.device.type != "cpu":
        for loaded, searched in pipelined(partial(_load, decoder), search, batches):
            yield _read_words(decoder, loaded, searched)
        return
    share = max(sum(map(seconds_of, batches)) / (_BATCHES_A_THREAD * jobs), UTTERANCE_SECONDS)
    for is_spread, run in groupby(batches, lambda batch: seconds_of(batch) > share):
        yield from (map if is_spread else ordered_map)(decode, run)


def _load(decoder: Decoder, batch: list[Stretch]) -> _Loaded:
    extractor = decoder.model.extractor
    read = partial(read_pieces, extractor=extractor)
    by_stretch = _map_unless_alone(partial(result_or_error, read), batch)
    pieces = list(chain.from_iterable(each for each in by_stretch if isinstance(each, list)))
    if not pieces:
        return _Loaded(batch, by_stretch, [], np.zeros(0, int), [], None)
    pieces = tell_voices_apart(pieces, extractor)
    numbers: dict[Hashable, int] = {}
    speakers = np.array([numbers.setdefault(piece.speaker, len(numbers)) for piece in pieces])
    order = np.argsort(speakers, kind="stable")
    features = batch_of([pieces[index].features for index in order], speakers[order])
    return _Loaded(batch, by_stretch, pieces, order, list(numbers), features)


def _read_words(decoder: Decoder, loaded: _Loaded, searched: SearchedBatch | None) -> _Decoded:
    lattices, outcome = searched or SearchedBatch([], Outcome())

    def read(item: tuple[int, Lattice | None]) -> Transcript | None:
        """A piece's words, or None if no path fits it."""
        return decoder.transcript(item[1], loaded.pieces[item[0]].utterance)

    found = list(ordered_map(read, zip(loaded.order, lattices, strict=True)))
    remaining = (found[place] for place in np.argsort(loaded.order))
    words = [
        each if isinstance(each, AsrkitError) else _collect(stretch, each, remaining)
        for stretch, each in zip(loaded.batch, loaded.by_stretch, strict=True)
    ]
    short = ((loaded.speakers[number], got) for number, got in sorted(outcome.shortfalls.items()))
    return _Decoded(words, {name: got for name, got in short if isinstance(name, str)})


def _collect(
    stretch: Stretch, pieces: list[Piece], transcripts: Iterator[Transcript | None]
) -> _Result:
    """The stretch's transcript, from as many of `transcripts` as it has pieces."""
    found = []
    for piece, transcript in zip(pieces, transcripts, strict=False):
        if transcript is None:
            part = f"the piece that ends at {piece.utterance.duration:.1f} s"
            is_whole = len(pieces) == stretch.parts == 1
            transcript = _no_words(stretch.source.name, "it" if is_whole else part)
        found.append(transcript)
    return _joined(found)
