"""Transcribing any number of recordings of any length, a batch at a time."""

import logging
import threading
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, groupby, pairwise
from typing import NamedTuple

import numpy as np

from asrkit.acoustic.adaptation.outcome import Outcome, warn_of_backing_off
from asrkit.decoding.decoder import Decoder, Searched
from asrkit.decoding.transcript import Transcript, Word
from asrkit.devices import batch_frames
from asrkit.errors import AsrkitError
from asrkit.features.bandwidth import TELEPHONE_RATE, is_narrowband
from asrkit.features.batch import Batch
from asrkit.kernels.parallel import (
    count_jobs,
    ordered_map,
    pipelined,
    private_threads,
)
from asrkit.lattice.lattice import Lattice
from asrkit.speech.batches import Stretch, plan_batches, seconds_of
from asrkit.speech.channels import Channel, check_channel, split_channels
from asrkit.speech.pieces import UTTERANCE_SECONDS, Piece, read_pieces, tell_voices_apart
from asrkit.speech.reader import batch_of
from asrkit.speech.sources import WaveSource

logger = logging.getLogger(__name__)

_BATCHES_A_THREAD = 4  # with fewer, threads would stand idle while the last ones finish

_TURN_PAUSE_SECONDS = 0.7
_Words = Transcript | AsrkitError


class _Loaded(NamedTuple):
    batch: list[Stretch]
    by_stretch: list[list[Piece] | AsrkitError]
    pieces: list[Piece]  # of all stretches, with guessed speakers told apart
    order: np.ndarray  # of the pieces, by speaker
    speakers: list[Hashable]
    features: Batch | None  # in that order; None if there is no piece


class _Decoded(NamedTuple):
    words: list[_Words]  # of each stretch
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

    def split(source: WaveSource | AsrkitError) -> Mapping[int | None, WaveSource | AsrkitError]:
        try:
            return (
                split_channels(source, channel)
                if isinstance(source, WaveSource)
                else {None: source}
            )
        except AsrkitError as error:
            return {None: AsrkitError(str(error))}

    # A lone source stays on this thread, from which its parts can be shared out.
    by_source = [split(sources[0])] if len(sources) == 1 else list(ordered_map(split, sources))
    tracks = [track for each in by_source for track in each.values()]
    if decoder.acoustic.sample_rate > TELEPHONE_RATE:
        tracks = _watched_for_narrowband(tracks)
    results = _transcribe_tracks(decoder, tracks, jobs)
    for each in by_source:
        yield _join_channels({number: next(results) for number in each})
    next(results, None)  # which gives the warnings about them all


def _join_channels(results: dict[int | None, Transcript | AsrkitError]) -> Transcript | AsrkitError:
    """One transcript, turn by turn, so that overlapping sentences stay whole."""
    turns, is_rejected = list[list[Word]](), True
    for channel, result in results.items():
        if channel is None or isinstance(result, AsrkitError):
            return result
        words = [replace(word, channel=channel) for word in result.words]
        pauses = np.array([later.start - word.end for word, later in pairwise(words)])
        edges = [0, *(np.flatnonzero(pauses >= _TURN_PAUSE_SECONDS) + 1), len(words)]
        turns += [words[start:stop] for start, stop in pairwise(edges) if words]
        is_rejected &= result.is_rejected or not words
    is_rejected &= any(
        isinstance(each, Transcript) and each.is_rejected for each in results.values()
    )
    turns.sort(key=lambda turn: turn[0].start)
    return Transcript(words=tuple(chain.from_iterable(turns)), is_rejected=is_rejected)


def _watched_for_narrowband(
    tracks: list[WaveSource | AsrkitError],
) -> list[WaveSource | AsrkitError]:
    """The same, with one warning if any proves to be telephone speech at a higher rate."""
    unwarned = threading.Lock()

    def read(track: WaveSource, rate: int, offset: float, seconds: float | None) -> np.ndarray:
        samples = track.read(rate, offset, seconds)
        if not unwarned.locked() and is_narrowband(samples, rate) and unwarned.acquire(False):
            logger.warning(
                "%s: like telephone speech, it holds nothing above 4000 Hz, though it is saved at "
                "%d Hz. Expect more errors, or use a model that was trained at 8000 Hz.",
                *(track.name, track.sample_rate),
            )
        return samples

    return [
        each._replace(read=partial(read, each))
        if isinstance(each, WaveSource) and each.sample_rate > TELEPHONE_RATE
        else each
        for each in tracks
    ]


def _transcribe_tracks(
    decoder: Decoder, sources: Sequence[WaveSource | AsrkitError], jobs: int
) -> Iterator[Transcript | AsrkitError]:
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
    heard: dict[int, list[_Words]] = defaultdict(list)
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


def _joined(parts: Sequence[_Words]) -> _Words:
    words, is_rejected = list[Word](), False
    for part in parts:
        if isinstance(part, AsrkitError):
            return part
        words += part.words
        is_rejected |= part.is_rejected
    return Transcript(words=tuple(words), is_rejected=is_rejected)


def _decode_all(decoder: Decoder, batches: list[list[Stretch]], jobs: int) -> Iterator[_Decoded]:
    """A GPU searches each batch while the host reads the next and makes words of the last.

    On a CPU a thread takes a whole batch, and one that is much of the work is spread over them all.
    """

    def search(loaded: _Loaded) -> tuple[_Loaded, Searched | None]:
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

    def read(stretch: Stretch) -> list[Piece] | AsrkitError:
        try:
            return read_pieces(stretch, extractor)
        except AsrkitError as error:
            return AsrkitError(str(error))  # without the traceback, which holds on to the audio

    # A lone stretch stays on this thread, from which its pieces can be shared out.
    by_stretch = [read(batch[0])] if len(batch) == 1 else list(ordered_map(read, batch))
    pieces = list(chain.from_iterable(each for each in by_stretch if isinstance(each, list)))
    if not pieces:
        return _Loaded(batch, by_stretch, [], np.zeros(0, int), [], None)
    pieces = tell_voices_apart(pieces, extractor)
    numbers: dict[Hashable, int] = {}
    speakers = np.array([numbers.setdefault(piece.speaker, len(numbers)) for piece in pieces])
    order = np.argsort(speakers, kind="stable")
    features = batch_of([pieces[index].features for index in order], speakers[order])
    return _Loaded(batch, by_stretch, pieces, order, list(numbers), features)


def _read_words(decoder: Decoder, loaded: _Loaded, searched: Searched | None) -> _Decoded:
    lattices, outcome = searched or Searched([], Outcome())

    def read(item: tuple[int, Lattice | None]) -> Transcript | None:
        """None for a piece that no path fits."""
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
) -> _Words:
    found = []
    for piece, transcript in zip(pieces, transcripts, strict=False):
        if transcript is not None:
            found.append(transcript)
            continue
        part = f"the piece that ends at {piece.utterance.duration:.1f} s"
        logger.warning(
            "%s: no path through the graph fits %s, so it has no words.",
            *(stretch.source.name, "it" if len(pieces) == stretch.parts == 1 else part),
        )
    return _joined(found)
