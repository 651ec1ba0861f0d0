"""The one way from a recording to base features: read, cut what is no speech, and extract."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.features.batch import Batch
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.resampling import reading_rate, to_model
from asrkit.lattice.header import Utterance
from asrkit.speech.digital_silence import Audible
from asrkit.speech.noise import find_speech
from asrkit.speech.sources import WaveSource

Cutter = Callable[[np.ndarray, int], Audible]  # takes samples and their rate


class Clip(NamedTuple):
    """An utterance that is ready for the extractor."""

    waveform: Tensor  # at the extractor's rate, on its device
    external: dict[str, np.ndarray]  # the rows of each external node
    utterance: Utterance  # turns its frames into seconds of the recording

    @classmethod
    def of(
        cls,
        source: WaveSource,
        extractor: FeatureExtractor,
        samples: np.ndarray,
        utterance: Utterance,
    ) -> "Clip":
        """The clip of a part of the source, as it was read at `rate_for`."""
        rate, config = rate_for(source, extractor), extractor.config
        waveform = to_model(samples, rate, config.sample_rate, extractor.device)
        rows = source.external().at(len(waveform), utterance.removed) if source.external else {}
        return cls(waveform, rows, utterance)


class SpeakerBatch(NamedTuple):
    """All that one speaker said."""

    name: str
    ids: list[str]  # of the batch's utterances
    batch: Batch


def rate_for(source: WaveSource, extractor: FeatureExtractor) -> int:
    """The rate to read at, which is the extractor's unless its device does the resampling."""
    return reading_rate(source.sample_rate, extractor.config.sample_rate, extractor.device)


def keep_all(samples: np.ndarray, rate: int) -> Audible:
    return Audible.without(samples, np.zeros((0, 2), np.int64))


def read_clip(source: WaveSource, extractor: FeatureExtractor, cut: Cutter = find_speech) -> Clip:
    """The whole source as one utterance. Raises `AsrkitError` if it cannot be read."""
    rate = rate_for(source, extractor)
    samples = source.read(rate, 0.0, None)
    audible = cut(samples, rate)
    gaps = audible.gaps(rate, extractor.config.frame_seconds)
    utterance = Utterance("", source.speaker or "", gaps, len(samples) / rate)
    return Clip.of(source, extractor, audible.samples, utterance)


def extract(clips: Sequence[Clip], extractor: FeatureExtractor) -> list[Tensor]:
    """The features [frames, width] of each clip. A GPU computes them together."""
    features, lengths = extractor([x.waveform for x in clips], [x.external for x in clips])
    return list(features.split(lengths.tolist())) if clips else []


def read_features(
    source: WaveSource, extractor: FeatureExtractor, cut: Cutter = find_speech
) -> tuple[Tensor, Utterance]:
    """The features of the whole source, and what turns their frames into seconds."""
    clip = read_clip(source, extractor, cut)
    return extract([clip], extractor)[0], clip.utterance


def batch_of(features: Sequence[Tensor], speakers: np.ndarray | None = None) -> Batch:
    """A batch of utterances that are sorted by speaker. By default they are one speaker's."""
    lengths = np.array(list(map(len, features)), np.int64)
    speakers = np.zeros(len(features), int) if speakers is None else speakers
    return Batch(torch.cat(list(features)), lengths, speakers)
