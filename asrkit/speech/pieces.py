"""Cutting a recording at its pauses, into the pieces that it is decoded as.

Pauses are found from loudness alone. Nothing here depends on the level of the recording, so a
quiet talker is treated like a loud one.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from asrkit.devices import to_host
from asrkit.features.extractor import FeatureExtractor
from asrkit.kernels.parallel import ordered_map
from asrkit.lattice.header import Utterance
from asrkit.speech.batches import Stretch
from asrkit.speech.digital_silence import Audible
from asrkit.speech.noise import find_speech
from asrkit.speech.reader import Clip, extract, rate_for
from asrkit.speech.voices import group_by_voice

UTTERANCE_SECONDS = 30.0  # audio up to this long is not cut
_PIECE_SECONDS = 10.0  # longer ones more often hold two voices
_EDGE_SECONDS = 20.0  # around the even division, in which a pause is sought to end a stretch
_STEPS_A_SECOND = 100
_BLOCK_STEPS = 4096
_PAUSE_STEPS = 31  # longer than the closure of a stop, so that no cut falls inside a word
_SHORTEST_STEPS = 200


class Piece(NamedTuple):
    """A part of a recording that is decoded as one utterance."""

    features: Tensor  # [frames, dim], with at least one frame
    utterance: Utterance  # turns its frames into seconds of the whole recording
    speaker: Hashable  # pieces that share one are normalised and adapted together
    is_guess: bool = False


def read_pieces(stretch: Stretch, extractor: FeatureExtractor) -> list[Piece]:
    """The pieces in the order of time. Raises `AsrkitError` if the audio cannot be read."""
    source = stretch.source
    rate = rate_for(source, extractor)
    offset, audible = _read(stretch, rate)
    spans = np.array([[0, len(audible.samples)]])
    is_long = stretch.parts > 1 or len(audible.samples) > UTTERANCE_SECONDS * rate
    if is_long and not source.is_whole:
        spans = cut_at_pauses(audible.samples, rate, _PIECE_SECONDS, audible.cuts)

    frame_seconds = extractor.config.frame_seconds

    def read(span: list[int]) -> tuple[Tensor, Utterance]:
        utterance = _utterance(audible, span, rate, frame_seconds, offset, source.seconds)
        clip = Clip.of(source, extractor, audible.samples[slice(*span)], utterance)
        return extract([clip], extractor)[0], utterance

    extracted = [each for each in ordered_map(read, spans.tolist()) if len(each[0])]
    features = [frames for frames, _ in extracted]
    voices = [0] * len(features)
    if len(features) > 1:
        voices = _find_voices(features, extractor)
    # A long recording may hold other voices than the one that it is filed under.
    known = source.speaker if len(set(voices)) == 1 else None
    return [
        Piece(
            frames,
            utterance,
            (stretch.recording, stretch.number, voice) if known is None else known,
            source.is_guess and known is not None,
        )
        for (frames, utterance), voice in zip(extracted, voices, strict=True)
    ]


def tell_voices_apart(pieces: list[Piece], extractor: FeatureExtractor) -> list[Piece]:
    """Divide each speaker who is only a guess, since a mean over two voices suits neither."""
    guesses = defaultdict(list)
    told = list(pieces)
    for index, piece in enumerate(pieces):
        if piece.is_guess:
            guesses[piece.speaker].append(index)
    for speaker, indices in guesses.items():
        voices = _find_voices([pieces[each].features for each in indices], extractor)
        if len(set(voices)) > 1:
            for index, voice in zip(indices, voices, strict=True):
                told[index] = pieces[index]._replace(speaker=(speaker, voice))
    return told


def _find_voices(pieces: list[Tensor], extractor: FeatureExtractor) -> list[int]:
    """A label for each piece of base features, judged without their warped copies."""
    unwarped = [to_host(features[:, : extractor.dimension]) for features in pieces]
    return group_by_voice(unwarped, extractor.config.frame_seconds)


def _read(stretch: Stretch, rate: int) -> tuple[float, Audible]:
    """Where the stretch starts in seconds, and its sound."""

    def edge(number: int) -> float:
        start = round(number * stretch.seconds - _EDGE_SECONDS / 2)
        return start + quietest_point(stretch.source.read(rate, start, _EDGE_SECONDS), rate) / rate

    offset = edge(stretch.number) if stretch.number else 0.0
    seconds = edge(stretch.number + 1) - offset if stretch.number + 1 < stretch.parts else None
    return offset, find_speech(stretch.source.read(rate, offset, seconds), rate)


def _utterance(
    audible: Audible, span: list[int], rate: int, frame_seconds: float, offset: float, end: float
) -> Utterance:
    """The piece's times. All that precedes it counts as removed before its first frame."""
    start, stop = span
    earlier, inside = audible.cuts <= start, (audible.cuts > start) & (audible.cuts < stop)
    first = offset + (start + int(audible.removed[earlier].sum())) / rate
    own = audible._replace(cuts=audible.cuts[inside] - start, removed=audible.removed[inside])
    last = first + (stop - start + int(own.removed.sum())) / rate
    return Utterance("", "", ((0.0, first), *own.gaps(rate, frame_seconds)), min(last, end))


def cut_at_pauses(
    samples: np.ndarray,
    sample_rate: int,
    longest_seconds: float = 15.0,
    known_pauses: np.ndarray | None = None,
) -> np.ndarray:
    """int64 [pieces, 2]: the samples at which each piece starts and stops, in order.

    A piece that is too long is cut where it is quietest, or at one of `known_pauses` (samples).
    Pieces meet.
    """
    step, levels = _levels(samples, sample_rate)
    if not len(levels):
        return np.array([[0, len(samples)]] if len(samples) else [], np.int64).reshape(-1, 2)
    loudness = _smoothed(levels, _PAUSE_STEPS)
    if known_pauses is not None:
        loudness[np.minimum(known_pauses // step, len(levels) - 1)] = -np.inf
    longest = max(round(longest_seconds * sample_rate / step), 2)
    shortest = min(_SHORTEST_STEPS, longest // 2)
    pieces, waiting = [], [[0, len(levels)]]
    while waiting:
        start, stop = waiting.pop()
        if stop - start <= longest:
            pieces.append((start * step, len(samples) if stop == len(levels) else stop * step))
            continue
        # Looking only so far ahead keeps the time linear.
        last = min(stop - shortest, start + 8 * longest)
        cut = start + shortest + int(loudness[start + shortest : last + 1].argmin())
        waiting += [cut, stop], [start, cut]
    return np.array(pieces, np.int64).reshape(-1, 2)


def quietest_point(samples: np.ndarray, sample_rate: int) -> int:
    """The sample at the middle of the clearest pause."""
    step, levels = _levels(samples, sample_rate)
    return step * int(_smoothed(levels, _PAUSE_STEPS).argmin()) if len(levels) else 0


def _levels(samples: np.ndarray, sample_rate: int) -> tuple[int, np.ndarray]:
    """The samples in a step, and each step's decibels. Differencing takes out hum and offset."""
    step = max(sample_rate // _STEPS_A_SECOND, 2)
    steps = samples[: len(samples) // step * step].reshape(-1, step)
    blocks = np.split(steps, range(_BLOCK_STEPS, len(steps), _BLOCK_STEPS))
    powers = np.concatenate([np.square(np.diff(block)).mean(axis=1) for block in blocks])
    return step, 10 * np.log10(powers.astype(np.float64) + 1e-12)


def _smoothed(levels: np.ndarray, width: int) -> np.ndarray:
    return np.convolve(np.pad(levels, width // 2, "reflect"), np.full(width, 1 / width), "valid")
