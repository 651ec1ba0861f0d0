"""`asrkit transcribe`: recognise audio files."""

import json
import logging
import os
from argparse import Namespace
from collections import Counter
from dataclasses import asdict
from pathlib import Path

from asrkit.cli.main import BAD_INPUT
from asrkit.errors import AsrkitError, require
from asrkit.lattice.ctm import format_ctm
from asrkit.lattice.times import Token
from asrkit.parallel import available_cores, ordered_map, thread_budget
from asrkit.recognizer.recognizer import Recognizer
from asrkit.recognizer.transcript import Transcript

logger = logging.getLogger(__name__)


def main(options: Namespace) -> int:
    """A file that cannot be read is named, and the others are still transcribed."""
    require(options.rescore_lm or not options.on_the_fly, "--on-the-fly needs --rescore-lm ARPA.")
    recognizer, status = Recognizer.load(options.model, options.device, backend=options.backend), 0
    if options.rescore_lm:
        recognizer = recognizer.with_rescoring(options.rescore_lm, on_the_fly=options.on_the_fly)

    def attempt(path: Path) -> Transcript | AsrkitError:
        try:
            return recognizer.transcribe(path)
        except AsrkitError as error:
            return error

    with thread_budget(available_cores()):
        results = ordered_map(attempt, options.audio)
        for name, result in zip(utterance_ids(options.audio), results, strict=True):
            if isinstance(result, AsrkitError):
                logger.error("%s", result)
                status = BAD_INPUT
            elif options.format == "json":
                line = {"id": name, "text": result.text, **asdict(result)}
                print(json.dumps(line, ensure_ascii=False), flush=True)
            elif options.format == "ctm":
                tokens = (Token(**asdict(word)) for word in result.words)
                print(format_ctm(name, tokens), end="", flush=True)
            else:
                print(f"{name} {result.text}".rstrip(), flush=True)
    return status


def utterance_ids(paths: list[Path]) -> list[str]:
    """Each file's name without its suffix, or its path as given where two names are the same."""

    def without_spaces(text: str) -> str:
        return "_".join(text.split())

    stems = [without_spaces(path.stem) for path in paths]
    counts = Counter(stems)
    return [
        stem if counts[stem] == 1 else without_spaces(os.fspath(path))
        for stem, path in zip(stems, paths, strict=True)
    ]
