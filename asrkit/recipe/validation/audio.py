"""Checks of a corpus's audio, which decode every sample of it."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from lhotse import MonoCut

from asrkit.data.corpus import load_waveform
from asrkit.data.forms.listing import Entry, Fault
from asrkit.errors import AsrkitError, some_of
from asrkit.features.config import FeatureConfig
from asrkit.recipe.validation.findings import Finding
from asrkit.speech.noise import cut_for

_FULL_SCALE, _CLIPPED_SHARE = 0.999, 0.01
_LONG_SECONDS = 120.0
_SPEAKER_SECONDS = 8.0  # which leaves about the 5 s of speech that a full transform needs


class Heard(NamedTuple):
    cut: MonoCut
    origin: str
    text_origin: str
    seconds: float  # without digital silence, which training cuts out
    frames: int
    clipped_share: float
    digest: bytes

    @property
    def speaker(self) -> str:
        return self.cut.supervisions[0].speaker


def listen(cut: MonoCut, entry: Entry) -> Heard | Finding:
    origin, text_origin = entry.origin, entry.text_origin or entry.origin
    rate, path, front_end = cut.sampling_rate, cut.recording.sources[0].source, FeatureConfig()
    try:
        samples = load_waveform(cut, rate)
    except AsrkitError as error:
        return Finding(True, Fault.BAD_AUDIO.value, str(error), utterance=cut.id)
    audible = cut_for(cut.supervisions[0].text, samples, rate)
    seconds = len(audible.samples) / rate
    frames = int((1000 * seconds - front_end.frame_length_ms) // front_end.frame_shift_ms) + 1
    if frames <= 0:
        cause = (
            "holds only digital silence or steady noise"
            if len(audible.cuts)
            else "is too short for one frame"
        )
        message = f"{origin}: its audio in {path} {cause}. Record it again, or remove it."
        return Finding(True, Fault.EMPTY_AUDIO.value, message, utterance=cut.id)
    clipped = float(np.mean(np.abs(audible.samples) >= _FULL_SCALE))
    digest = hashlib.sha256(samples.tobytes()).digest()
    return Heard(cut, origin, text_origin, seconds, frames, clipped, digest)


def check_audio(heard: list[Heard]) -> Iterator[Finding]:
    first: dict[bytes, Heard] = {}
    for each in heard:
        if (other := first.setdefault(each.digest, each)) is not each:
            message = f'{each.origin}: the same samples as "{other.cut.id}" ({other.origin})'
            advice = "Keep one of each, or held-out speech may also be trained on."
            yield Finding(False, "Duplicate audio", message, advice, each.cut.id)
        if each.clipped_share > _CLIPPED_SHARE:
            message = f"{each.origin}: {each.clipped_share:.0%} of the samples are at full scale"
            advice = "Listen to these. If they are distorted, export them at a lower level."
            yield Finding(False, "Clipped audio", message, advice, each.cut.id)
        if each.seconds > _LONG_SECONDS:
            message = f"{each.origin}: one utterance of {each.seconds:.0f} s"
            advice = "Training does best on sentences. Cut these up, with a TextGrid or segments."
            yield Finding(False, "Long utterances", message, advice, each.cut.id)
    yield from _check_rates(heard)


def _check_rates(heard: list[Heard]) -> Iterator[Finding]:
    by_rate = defaultdict(list)
    for each in heard:
        by_rate[each.cut.sampling_rate].append(each.cut.id)
    advice = "All are resampled to one rate. Audio below that rate lacks its high frequencies."
    for rate, names in sorted(by_rate.items()) if len(by_rate) > 1 else ():
        message = f"{rate} Hz: {len(names):,} of the utterances ({some_of(names, 3)})"
        yield Finding(False, "Mixed sample rates", message, advice)


def check_speakers(heard: list[Heard]) -> Iterator[Finding]:
    seconds: dict[str, float] = defaultdict(float)
    for each in heard:
        seconds[each.speaker] += each.seconds
    counts = Counter(each.speaker for each in heard)
    if len(heard) > 1 and max(counts.values()) == 1:
        advice = (
            "Name speakers, by subfolders, a speaker column or utt2spk, so as to adapt to them."
        )
        yield Finding(False, "No speakers", "each utterance is a speaker of its own", advice)
        return
    advice = "Adaptation to them is partial, or none. Add speech, or merge names of one person."
    for speaker, length in sorted(seconds.items(), key=lambda item: item[1]):
        if length < _SPEAKER_SECONDS:
            message = f"{speaker}: {length:.1f} s"
            yield Finding(False, "Speakers with very little speech", message, advice)
