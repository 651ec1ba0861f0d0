"""Base features of a stream, block by block, and where in the audio each frame lies."""

import math

import numpy as np

from asrkit.devices import to_device, to_host
from asrkit.features.extractor import FeatureExtractor
from asrkit.lattice.header import Utterance
from asrkit.speech.digital_silence import SHORTEST_SECONDS, cut_digital_silence, is_silent


class Framer:
    """Cuts out digital silence as batch decoding does. Frames count from the stream's start."""

    def __init__(self, extractor: FeatureExtractor) -> None:
        self._extractor, config = extractor, extractor.config
        self._rate, self._shift = config.sample_rate, config.shift_samples
        self._shortest_cut = math.ceil(SHORTEST_SECONDS * self._rate)
        self._count = self._received = 0  # frames made, and samples taken
        self._unframed = np.zeros(0, np.float32)  # from the start of the next frame on
        self._margin = extractor.margin_frames * self._shift
        self._before = self._unframed  # as much of the margin before that frame as there is
        self._zeros = self._unframed  # that end the audio so far, and may yet prove worth a cut
        self._cuts: dict[int, int] = {}  # samples kept before each, and samples it took out

    @property
    def is_muted(self) -> bool:
        """Whether the audio so far ends in digital silence that is cut out."""
        return len(self._zeros) >= self._shortest_cut

    def skip(self, samples: int) -> None:
        """Note that so many samples were cut out before the next block."""
        self._received += samples
        if samples:
            self._cut(self._count * self._shift + len(self._unframed), samples)

    def take(self, block: np.ndarray, last: bool = False) -> np.ndarray:
        """The features [frames, dimension] that this block completes."""
        self._received += len(block)
        self._keep_audible(np.concatenate([self._zeros, block]), last)
        length = len(self._unframed)
        ready = self._extractor.num_frames(length if last else length - self._margin)
        count, first = min(ready, length // self._shift), len(self._before) // self._shift
        samples = np.concatenate([self._before, self._unframed])
        features, _ = self._extractor([to_device(samples, self._extractor.device)])
        used = (first + count) * self._shift
        self._before = samples[max(used - self._margin, 0) : used]
        self._unframed, self._count = self._unframed[count * self._shift :], self._count + count
        return to_host(features)[first : first + count]

    def seconds_cut_after(self, frame: int) -> float:
        """The audio that was cut out from that frame on.

        Trailing zeros count only once they are cut, since until then the search lags behind them.
        """
        later = sum(size for place, size in self._cuts.items() if place >= frame * self._shift)
        return (later + self.is_muted * len(self._zeros)) / self._rate

    def drop_unframed(self) -> None:
        """Or the first frame after a long cut would begin before it, and a word with it."""
        place = self._count * self._shift
        later = sum(self._cuts.pop(each) for each in list(self._cuts) if each >= place)
        self._cuts[place], self._unframed = later + len(self._unframed), self._unframed[:0]
        self._before = self._unframed

    def forget_before(self, frame: int) -> None:
        place = frame * self._shift
        earlier = sum(self._cuts.pop(each) for each in list(self._cuts) if each <= place)
        self._cuts[place] = earlier

    def utterance_from(self, frame: int) -> Utterance:
        """What gives the stream's own times to a lattice that starts at this frame."""
        skipped = -1.0, frame * self._shift / self._rate
        cuts = ((at / self._shift - frame, size / self._rate) for at, size in self._cuts.items())
        return Utterance("", "", (skipped, *cuts), self._received / self._rate)

    def _keep_audible(self, samples: np.ndarray, last: bool) -> None:
        end = int(np.flatnonzero(~is_silent(samples)).max(initial=-1)) + 1
        audible, zeros = cut_digital_silence(samples[:end], self._rate), samples[end:]
        kept = self._count * self._shift + len(self._unframed)
        for place, size in zip(audible.cuts.tolist(), audible.removed.tolist(), strict=True):
            self._cut(kept + place, size)
        self._unframed = np.concatenate([self._unframed, audible.samples])
        self._zeros = zeros[: self._shortest_cut]
        if self.is_muted:
            self._cut(kept + len(audible.samples), len(zeros) - len(self._zeros))
        elif last:
            self._unframed = np.concatenate([self._unframed, zeros])

    def _cut(self, place: int, size: int) -> None:
        self._cuts[place] = self._cuts.get(place, 0) + size
