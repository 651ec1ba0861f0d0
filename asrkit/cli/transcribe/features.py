"""Transcribing base features that were computed beforehand."""

import logging
import re
import sys
from argparse import Namespace
from contextlib import suppress
from io import BufferedReader
from pathlib import Path
from typing import cast

from asrkit.acoustic.adaptation.outcome import warn_of_backing_off
from asrkit.cli.main import BAD_INPUT
from asrkit.cli.transcribe.outputs import format_transcript
from asrkit.decoding.decoder import Decoder
from asrkit.decoding.transcript import Transcript
from asrkit.errors import AsrkitError, require
from asrkit.features.config import EXTERNAL
from asrkit.io.ark_streams import STANDARD
from asrkit.io.ark_tables import find_table
from asrkit.lattice.header import Utterance
from asrkit.model.folder import MODEL, MODEL_FILE

logger = logging.getLogger(__name__)


def are_features(options: Namespace) -> bool:
    """A Kaldi directory that has audio too is taken as features only if the model needs them."""
    is_external = _is_external(options.model)
    names = [str(path) for path in options.audio if str(path) != STANDARD or _is_archive_piped()]
    if not any(find_table(name, False, is_external) for name in names):
        return False
    require(not options.external, "--external is for audio. Drop it, or give the audio.")
    require(len(options.audio) == 1, "features come in one table. Give it as the only input.")
    require(
        options.out is None and options.format != "srt" and options.speakers == "auto",
        "--out, --speakers and --format srt are for audio. Redirect the output to a file, and "
        "name the speakers in an utt2spk beside feats.scp.",
    )
    require(options.channel == "auto", "--channel is for audio. Drop it, or give the audio.")
    return True


def _is_archive_piped() -> bool:
    """Whether standard input starts with a key and a matrix, and so is not audio."""
    pipe = cast(BufferedReader, sys.stdin.buffer)
    return not pipe.isatty() and bool(re.match(rb"\s*[^\s\0]+\s+(\0B|\[\s)", pipe.peek()))


def transcribe_features(decoder: Decoder, options: Namespace) -> int:
    # Imported only now: a plain file should not wait for Lhotse.
    from asrkit.speech.corpus import CorpusInput, CorpusReader

    given = CorpusInput(str(options.audio[0]), options.allow_commands)
    speech = CorpusReader(given, decoder.model.extractor)
    backed_off, count = dict[str, str](), 0
    for speaker in speech.by_speaker():
        lattices, outcome = decoder.search(speaker.batch)
        backed_off |= outcome.backed_off([speaker.name])
        for name, lattice in zip(speaker.ids, lattices, strict=True):
            if (transcript := decoder.transcript(lattice, Utterance(name, speaker.name))) is None:
                logger.warning("%s: no path through the graph fits it, so it has no words.", name)
                transcript = Transcript(words=())
            print(format_transcript(name, transcript, options.format), end="", flush=True)
            count += 1
    warn_of_backing_off("transcribe", backed_off)
    for _, reason in speech.skipped:
        logger.error("%s", reason)
    require(count or speech.skipped, f"{given.name}: it holds no features. Check the input.")
    return BAD_INPUT if speech.skipped else 0


def _is_external(model: Path) -> bool:
    with suppress(AsrkitError, LookupError, TypeError):  # loading the model says what is wrong
        return MODEL.read_json(model / MODEL_FILE)["features"]["kind"] == EXTERNAL
    return False
