"""`asrkit transcribe --live`: words as they are spoken, into a microphone or a pipe."""

import json
import logging
import shutil
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from asrkit.decoding.decoder import Decoder
from asrkit.decoding.transcript import Transcript
from asrkit.errors import require
from asrkit.io.live import is_input_piped, microphone, standard_input
from asrkit.recognizer.streaming.live_model import LiveModel
from asrkit.recognizer.streaming.stream import Stream
from asrkit.recognizer.transcript_files import format_transcript

logger = logging.getLogger(__name__)

_NAME, _PAUSE_SECONDS = "live", 0.5
_CLEAR_LINE = "\r\x1b[K"


def check_flags(options: Namespace) -> None:
    require(
        list(map(str, options.audio)) in ([], ["-"]),
        "--live takes a microphone or standard input. Drop it, or give the file as: < FILE",
    )
    require(options.format in ("text", "json", "ctm"), "--live prints text, json or ctm.")
    require(
        not (options.out or options.external) and options.channel in ("auto", "mix"),
        "--out, --external and --channel are for files. Drop them, and redirect the output.",
    )


def transcribe_live(decoder: Decoder, options: Namespace) -> None:
    """Until the input ends, or Ctrl-C. Either finishes the open utterance."""
    model = LiveModel(decoder)
    is_piped = options.microphone is None and (options.audio or is_input_piped())
    rate = options.sample_rate
    source = standard_input(rate) if is_piped else microphone(options.microphone, rate)
    with source as (rate, blocks), _interruptions() as interrupted:
        pause = _PAUSE_SECONDS if options.pause is None else options.pause
        stream, display = Stream(model, rate, pause, 0, True), _Display(options.format)
        if not is_piped:
            logger.info("Listening. Press Ctrl-C to stop.")
        try:
            for block in blocks:
                display.show(stream.feed(block), stream.partial)
                if interrupted:
                    break
        finally:  # also where a microphone is unplugged
            display.show(stream.finish(), "")


@contextmanager
def _interruptions() -> Iterator[list[int]]:
    """A list that gets the first SIGINT or SIGTERM. A second one ends the process."""

    def note(number: int, frame: object) -> None:
        noted.append(number)
        signal.signal(number, signal.SIG_DFL)

    noted: list[int] = []
    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield noted
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _Display:
    """A line for each utterance. A terminal, and JSON, also get the words so far."""

    def __init__(self, form: str) -> None:
        self._form, self._partial = form, ""
        self._is_terminal = form == "text" and sys.stdout.isatty()

    def show(self, ended: list[Transcript], partial: str) -> None:
        if not ended and partial == self._partial:
            return
        text, self._partial = "".join(map(self._line, ended)), partial
        if self._is_terminal:
            text = _CLEAR_LINE + text + partial[1 - shutil.get_terminal_size().columns :]
        elif self._form == "json" and partial:
            text += json.dumps({"partial": partial}, ensure_ascii=False) + "\n"
        print(text, end="", flush=True)

    def _line(self, transcript: Transcript) -> str:
        if self._form == "text":
            return transcript.text + "\n" * bool(transcript.words)
        return format_transcript(_NAME, transcript, self._form)
