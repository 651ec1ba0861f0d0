"""The public way to use a trained model."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from asrkit.devices import find_device, to_device
from asrkit.errors import AsrkitError
from asrkit.features.batch import Batch
from asrkit.hmm.alignment import word_spans
from asrkit.io.audio import read_audio
from asrkit.lattice.best_path import best_paths
from asrkit.recognizer.decoder import Decoder
from asrkit.recognizer.digital_silence import cut_digital_silence
from asrkit.recognizer.folder import load_model


@dataclass(frozen=True, kw_only=True)
class Word:
    """A recognised word, with its times in seconds from the start of the audio."""

    text: str
    start: float
    end: float


@dataclass(frozen=True, kw_only=True)
class Transcript:
    words: tuple[Word, ...]

    @property
    def text(self) -> str:
        return " ".join(word.text for word in self.words)


class Recognizer:
    """A model, loaded once. Make one with `Recognizer.load`. Threads may share it."""

    def __init__(self, _decoder: Decoder, /) -> None:
        self._decoder = _decoder

    @classmethod
    def load(
        cls, model: str | os.PathLike[str], device: str | torch.device = "cpu"
    ) -> "Recognizer":
        """Open a model folder such as `exp/an4/tri3/model`. Raises `AsrkitError` if it is bad."""
        loaded = load_model(Path(model), find_device(device))
        if loaded.graph is None or loaded.search is None:
            raise AsrkitError(
                f"{model}: this model has no decoding graph. "
                "Run its recipe with a language model (lm=FILE) and a set to decode."
            )
        return cls(Decoder(loaded, loaded.graph, loaded.search))

    def transcribe(self, audio: str | os.PathLike[str]) -> Transcript:
        """Recognise an audio file as one utterance. Raises `AsrkitError` if it cannot be read."""
        model = self._decoder.model
        extractor = model.front_end.extractor
        rate, shift = extractor.config.sample_rate, extractor.config.shift_samples
        audible = cut_digital_silence(read_audio(Path(audio), rate), rate)
        features, lengths = extractor([to_device(audible.samples, model.device)])
        if not len(features):
            return Transcript(words=())
        [lattice] = self._decoder.decode(Batch(features, lengths, np.zeros(1, int))).lattices
        if lattice is None:
            return Transcript(words=())
        [path] = best_paths(lattice, [self._decoder.weighting])

        def timed(word: int, first_frame: int, end_frame: int) -> Word:
            start, end = audible.original_span(first_frame * shift, end_frame * shift)
            text = model.language.lexicon.words[word - 1]
            return Word(text=text, start=start / rate, end=end / rate)

        # A path that stops short may have begun a word without naming it yet, or the reverse.
        spans = word_spans(model.transitions, model.language.phones, path.alignment).tolist()
        spans += [[len(features), len(features)]] * (len(path.words) - len(spans))
        words = (
            timed(word, *span)
            for word, span in zip(path.words.tolist(), spans, strict=False)
            if word not in model.language.fillers
        )
        return Transcript(words=tuple(words))
