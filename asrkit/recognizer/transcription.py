"""Transcribing any number of recordings of any length, a batch at a time."""

import logging
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np
import torch

from asrkit.errors import AsrkitError, require
from asrkit.features.batch import Batch
from asrkit.lattice.word_lattice import WordLattice
from asrkit.parallel import available_cores, ordered_map, private_threads
from asrkit.recognizer.adaptation import warn_of_backing_off
from asrkit.recognizer.batches import Stretch, plan_batches, seconds_of
from asrkit.recognizer.decoder import Decoder
from asrkit.recognizer.pieces import UTTERANCE_SECONDS, Piece, read_pieces, tell_voices_apart
from asrkit.recognizer.sources import Source
from asrkit.recognizer.transcript import Transcript, Word, read_transcript

logger = logging.getLogger(__name__)

_BATCHES_A_THREAD = 4  # with fewer, threads would stand idle while the last ones finish

_Words = Transcript | AsrkitError


class _Decoded(NamedTuple):
    words: list[_Words]  # of each stretch
    backed_off: dict[str, str]  # what each known speaker got, if adaptation fell short


def transcribe_or_raise(
    decoder: Decoder, sources: Sequence[Source], jobs: int | None
) -> list[Transcript]:
    """On threads of its own, so any number of callers may be here at once."""
    jobs = available_cores() if jobs is None else jobs
    require(isinstance(jobs, int) and jobs > 0, f"jobs is {jobs!r}, but must be 1 or more.")
    if len(sources) == 1 and sources[0].seconds <= UTTERANCE_SECONDS:
        jobs = 1
    transcripts = []
    with private_threads(jobs):
        for result in transcribe_sources(decoder, sources, jobs):
            if isinstance(result, AsrkitError):
                raise result
            transcripts.append(result)
    return transcripts


def transcribe_sources(
    decoder: Decoder, sources: Sequence[Source | AsrkitError], jobs: int
) -> Iterator[Transcript | AsrkitError]:
    """A result for each source, in order, as soon as it is known. A bad one gives its error.

    `jobs` is the number of threads that `ordered_map` has.
    """
    usable = {index: each for index, each in enumerate(sources) if isinstance(each, Source)}
    if decoder.takes_whole_recordings:
        usable = {index: each._replace(is_whole=True) for index, each in usable.items()}
    batches = plan_batches(usable, mix_speakers=decoder.model.device.type != "cpu")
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
    """A thread takes a whole batch. One that is much of the work is spread over them all."""
    share = sum(map(seconds_of, batches)) / (_BATCHES_A_THREAD * jobs)
    on_cpu, decode = decoder.model.device.type == "cpu", partial(_decode, decoder)

    def is_spread(batch: list[Stretch]) -> bool:
        return not on_cpu or seconds_of(batch) > max(share, UTTERANCE_SECONDS)

    for spread, run in groupby(batches, is_spread):
        yield from (map if spread else ordered_map)(decode, run)


def _decode(decoder: Decoder, batch: list[Stretch]) -> _Decoded:
    def read(stretch: Stretch) -> list[Piece] | AsrkitError:
        try:
            return read_pieces(stretch, decoder.model.front_end.extractor)
        except AsrkitError as error:
            return AsrkitError(str(error))  # without the traceback, which holds on to the audio

    # A lone stretch stays on this thread, from which its pieces can be shared out.
    loaded = [read(batch[0])] if len(batch) == 1 else list(ordered_map(read, batch))
    pieces = list(chain.from_iterable(each for each in loaded if isinstance(each, list)))
    transcripts, backed_off = _recognise(decoder, pieces) if pieces else ([], {})
    remaining = iter(transcripts)
    words = [
        each if isinstance(each, AsrkitError) else _collect(stretch, each, remaining)
        for stretch, each in zip(batch, loaded, strict=True)
    ]
    return _Decoded(words, backed_off)


def _recognise(
    decoder: Decoder, pieces: list[Piece]
) -> tuple[list[Transcript | None], dict[str, str]]:
    """None for a piece that no path fits."""
    pieces = tell_voices_apart(pieces, decoder.model.front_end.extractor)
    numbers: dict[Hashable, int] = {}
    speakers = np.array([numbers.setdefault(piece.speaker, len(numbers)) for piece in pieces])
    order = np.argsort(speakers, kind="stable")
    features = [pieces[index].features for index in order]
    lengths = np.array([len(each) for each in features], np.int64)
    scores, outcome = decoder.prepare(Batch(torch.cat(features), lengths, speakers[order]))

    def read(item: tuple[int, WordLattice | None]) -> Transcript | None:
        index, lattice = item
        if lattice is None:
            return None
        return read_transcript(decoder.header, pieces[index].utterance, lattice)

    found = list(ordered_map(read, zip(order, decoder.word_lattices(scores), strict=True)))
    names = list(numbers)
    short = ((names[speaker], got) for speaker, got in sorted(outcome.shortfalls.items()))
    backed_off = {name: got for name, got in short if isinstance(name, str)}
    return [found[place] for place in np.argsort(order)], backed_off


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
