"""One client's side of vosk-server's protocol: its messages in, and the replies out."""

import io
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import soundfile

from asrkit.decoding.transcript import Alternative, Transcript, Word
from asrkit.errors import AsrkitError, require
from asrkit.lang.terms import UNKNOWN
from asrkit.lm.grammars.automaton import Automaton
from asrkit.recognizer.recognizer import Recognizer
from asrkit.recognizer.streaming.stream import Stream
from asrkit.serve import limits, words

Reply = dict[str, Any]

_PCM, _G711 = "pcm16", {"mulaw": "ULAW", "alaw": "ALAW"}
_RATES = 4000, 192_000


@dataclass(frozen=True)
class Settings:
    """What a config may set besides the words. The defaults are those of vosk-server.

    Attributes:
        classes: The server's own, for a client's grammar that leaves them unfilled.
    """

    sample_rate: int = 8000
    words: bool = True
    max_alternatives: int = 0
    encoding: str = _PCM
    pause: float = 0.5
    classes: Mapping[str, Automaton] = field(default_factory=dict)

    def changed(self, config: dict[str, Any]) -> "Settings":
        encoding = config.get("encoding", self.encoding)
        require(encoding in [_PCM, *_G711], f"encoding must be {_PCM}, {' or '.join(_G711)}.")

        def number(key: str, low: float, high: float) -> float:
            return words.as_number(key, config.get(key, getattr(self, key)), low, high)

        return Settings(
            round(number("sample_rate", *_RATES)),
            bool(config.get("words", self.words)),
            int(number("max_alternatives", 0, limits.ALTERNATIVES)),
            encoding,
            number("pause", 0.1, 30),
            self.classes,
        )


class Dialogue:
    """A bad message raises `AsrkitError`. Times count from the connection's first sample.

    Attributes:
        is_over: Whether the client has said that its audio has ended.
    """

    def __init__(self, recognizer: Recognizer, settings: Settings) -> None:
        self._usual = self._recognizer = recognizer
        self._settings, self._words = settings, words.Words()
        self._stream: Stream | None = None
        self._start = self._seconds = 0.0  # of the stream, and of all the audio
        self._ended: list[Transcript] = []  # that the client has not had yet
        self.is_over = False

    def audio(self, chunk: bytes) -> Reply:
        settings = self._settings
        if self._stream is None:
            self._start = self._seconds
            self._stream = self._recognizer.stream(
                sample_rate=settings.sample_rate,
                pause=settings.pause,
                alternatives=settings.max_alternatives,
                keep_rejected=True,
            )
        if settings.encoding != _PCM:
            chunk = _samples_of(settings.encoding)[np.frombuffer(chunk, np.uint8)].tobytes()
        self._seconds += len(chunk) / 2 / settings.sample_rate
        self._keep(self._stream.feed(chunk))
        return self._final() if self._ended else {"partial": _spelled(self._stream.partial)}

    def text(self, text: str) -> Reply | None:
        """A config gets no reply."""
        advice = 'Send audio as binary, or {"config": {...}}, {"reset": 1} or {"eof": 1}.'
        try:
            message = json.loads(text)
        except (ValueError, RecursionError):
            raise AsrkitError(f"this text is not JSON. {advice}") from None
        keys = message.keys() if isinstance(message, dict) else ()
        require({"config", "reset", "eof"} & set(keys), f"this message is unknown. {advice}")
        if "config" in keys:
            self._configure(message["config"])
            return None
        self.is_over = "eof" in keys
        self._finish()
        return self._final()

    def _configure(self, config: Any) -> None:
        require(isinstance(config, dict), "config must be an object.")
        require("model" not in config, "a client cannot choose the model. Leave that out.")
        settings, asked = self._settings.changed(config), self._words.changed(config)
        if asked != self._words:
            self._recognizer = words.with_words(self._usual, asked, settings.classes)
        if (settings, asked) != (self._settings, self._words):
            self._finish()
            self._settings, self._words = settings, asked

    def _finish(self) -> None:
        if self._stream is not None:
            self._keep(self._stream.finish())
        self._stream = None

    def _keep(self, transcripts: list[Transcript]) -> None:
        self._ended += [_later_by(self._start, each) for each in transcripts]

    def _final(self) -> Reply:
        """One reply for all the utterances that have ended. The last gives the alternatives."""
        *earlier, last = [x for x in self._ended if x.words] or [Transcript(words=())]
        reply: Reply = {"rejected": True} if any(x.is_rejected for x in self._ended) else {}
        self._ended = []
        if not self._settings.max_alternatives:
            return reply | self._result([*earlier, last], with_confidences=True)
        listed = last.alternatives or [Alternative(words=last.words, tags=last.tags, probability=1)]
        results = [
            {"confidence": round(each.probability, 6), **self._result([*earlier, each], False)}
            for each in listed
        ]
        return reply | {"alternatives": results}

    def _result(self, transcripts: list[Transcript], with_confidences: bool) -> Reply:
        def described(word: Word) -> Reply:
            fields: Reply = {"conf": round(word.confidence, 6)} if with_confidences else {}
            fields |= {"end": round(word.end, 4), "start": round(word.start, 4)}
            owner = {"class": word.word_class} if word.word_class not in words.HIDDEN else {}
            return fields | {"word": _spelled(word.text)} | owner

        said = [word for each in transcripts for word in each.words]
        result = {"result": list(map(described, said))} if said and self._settings.words else {}
        tags = [tag for each in transcripts for tag in each.tags]
        text = _spelled(" ".join(word.text for word in said))
        return {**result, "text": text, **({"tags": tags} if tags else {})}


def _spelled(text: str) -> str:
    return text.replace(UNKNOWN, words.UNKNOWN_IN_VOSK)


def _later_by(seconds: float, transcript: Any) -> Any:
    moved = (replace(x, start=x.start + seconds, end=x.end + seconds) for x in transcript.words)
    others = (_later_by(seconds, each) for each in transcript.alternatives)
    return replace(transcript, words=tuple(moved), alternatives=tuple(others))


@cache
def _samples_of(encoding: str) -> np.ndarray:
    """The 16-bit sample that each byte of G.711 stands for."""
    form = {"samplerate": 8000, "channels": 1, "subtype": _G711[encoding], "format": "RAW"}
    return soundfile.read(io.BytesIO(bytes(range(256))), dtype="int16", **form)[0].astype("<i2")
