"""How much speech a set has, and of what kind, from its manifest and a sample of its audio."""

import json
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from lhotse.cut.set import deserialize_cut

from asrkit.data.corpus import load_waveform
from asrkit.errors import AsrkitError
from asrkit.features.bandwidth import TELEPHONE_RATE, is_narrowband
from asrkit.lang.normalization import Normalizer
from asrkit.training.plausibility import is_too_long

_HEARD_UTTERANCES, _HEARD_SECONDS = 50, 10.0


class Survey(NamedTuple):
    seconds: np.ndarray  # [utterances]
    rates: np.ndarray  # [utterances], in Hz; 8000 for telephone speech, 0 for only features
    speaker_seconds: np.ndarray  # [speakers]
    words: int  # distinct ones

    @property
    def hours(self) -> float:
        return float(self.seconds.sum()) / 3600

    def __str__(self) -> str:
        return (
            f"{describe_duration(self.hours)} of speech; utterances: {len(self.seconds):,}, "
            f"speakers: {len(self.speaker_seconds):,}, distinct words: {self.words:,}"
        )


def survey(manifest: Path) -> Survey:
    """Without utterances that are far too long for their words, which will not be trained on."""
    normalize, vocabulary = Normalizer(), set[str]()
    seconds, rates, speakers, places = [], [], Counter[str](), []
    with manifest.open("rb") as file:
        for line in file:
            cut = json.loads(line)
            supervision = cut["supervisions"][0]
            words = normalize(supervision.get("text") or "")
            if not is_too_long(cut["duration"], sum(map(len, words))):
                vocabulary.update(words)
                places.append(file.tell() - len(line))
                seconds.append(cut["duration"])
                rates.append(cut.get("recording", {}).get("sampling_rate", 0))
                speakers[supervision["speaker"]] += cut["duration"]
        step = len(places) // _HEARD_UTTERANCES + 1
        for first in range(0, len(places), step):  # each stands for those that follow it
            file.seek(places[first])
            if rates[first] > TELEPHONE_RATE and _is_telephone_speech(json.loads(file.readline())):
                rates[first : first + step] = np.minimum(
                    rates[first : first + step], TELEPHONE_RATE
                )
    by_speaker = np.array(list(speakers.values()))
    return Survey(np.array(seconds), np.array(rates), by_speaker, len(vocabulary))


def _is_telephone_speech(fields: dict[str, Any]) -> bool:
    cut = deserialize_cut(fields)
    start = replace(cut, duration=min(cut.duration, _HEARD_SECONDS))
    try:
        return is_narrowband(load_waveform(start, cut.sampling_rate), cut.sampling_rate)
    except AsrkitError:
        return False  # a later step says what is wrong with it


def describe_duration(hours: float) -> str:
    if hours >= 1.5:
        return f"{hours:.1f} hours"
    return f"{60 * hours:.0f} minutes" if hours >= 0.025 else f"{3600 * hours:.1f} seconds"
