"""From a stretch of a recording to the features of the utterances that it is decoded as."""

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
from asrkit.speech.pauses import cut_at_pauses, quietest_point
from asrkit.speech.reader import Clip, extract, rate_for
from asrkit.speech.voices import group_by_voice

UTTERANCE_SECONDS = 30.0  # audio up to this long is not cut
_PIECE_SECONDS = 10.0  # longer ones more often hold two voices
_EDGE_SECONDS = 20.0  # around the even division, in which a pause is sought to end a stretch


class Piece(NamedTuple):
    features: Tensor  # [frames, dim], with at least one frame
    utterance: Utterance  # turns its frames into seconds of the whole recording
    speaker: Hashable  # pieces that share one are normalised and adapted together
    is_guess: bool = False


def read_pieces(stretch: Stretch, extractor: FeatureExtractor) -> list[Piece]:
    """In the order of time. Raises `AsrkitError` if the audio cannot be read."""
    source, rate = stretch.source, rate_for(stretch.source, extractor)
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
        voices = group_by_voice([_unwarped(each, extractor) for each in features], frame_seconds)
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
    guesses, told = defaultdict(list), list(pieces)
    for index, piece in enumerate(pieces):
        if piece.is_guess:
            guesses[piece.speaker].append(index)
    for speaker, indices in guesses.items():
        features = [_unwarped(pieces[each].features, extractor) for each in indices]
        voices = group_by_voice(features, extractor.config.frame_seconds)
        if len(set(voices)) > 1:
            for index, voice in zip(indices, voices, strict=True):
                told[index] = pieces[index]._replace(speaker=(speaker, voice))
    return told


def _unwarped(features: Tensor, extractor: FeatureExtractor) -> np.ndarray:
    return to_host(features[:, : extractor.dimension])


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
    """All that precedes the piece counts as audio that was removed before its first frame."""
    start, stop = span
    earlier, inside = audible.cuts <= start, (audible.cuts > start) & (audible.cuts < stop)
    first = offset + (start + int(audible.removed[earlier].sum())) / rate
    own = audible._replace(cuts=audible.cuts[inside] - start, removed=audible.removed[inside])
    last = first + (stop - start + int(own.removed.sum())) / rate
    return Utterance("", "", ((0.0, first), *own.gaps(rate, frame_seconds)), min(last, end))
