"""How much speech a set has, and of what kind, from its manifest alone."""

import json
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asrkit.lang.normalization import Normalizer
from asrkit.stages.gmm.plausibility import is_too_long


class Survey(NamedTuple):
    seconds: np.ndarray  # [utterances]
    rates: np.ndarray  # [utterances], in Hz; 0 for those that have only features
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
    seconds, rates, speakers = [], [], Counter[str]()
    with manifest.open("rb") as file:
        for cut in map(json.loads, file):
            supervision = cut["supervisions"][0]
            words = normalize(supervision.get("text") or "")
            if not is_too_long(cut["duration"], sum(map(len, words))):
                vocabulary.update(words)
                seconds.append(cut["duration"])
                rates.append(cut.get("recording", {}).get("sampling_rate", 0))
                speakers[supervision["speaker"]] += cut["duration"]
    by_speaker = np.array(list(speakers.values()))
    return Survey(np.array(seconds), np.array(rates), by_speaker, len(vocabulary))


def describe_duration(hours: float) -> str:
    if hours >= 1.5:
        return f"{hours:.1f} hours"
    return f"{60 * hours:.0f} minutes" if hours >= 0.025 else f"{3600 * hours:.1f} seconds"
