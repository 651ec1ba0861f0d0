"""Finding test speech that is also training speech, which would flatter the error rate."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import some_of

logger = logging.getLogger(__name__)

_CHUNK_BYTES = 1 << 20


class _Span(NamedTuple):
    id: str
    audio: str
    start: float
    end: float


def warn_of_overlap(test: Path, training: Iterable[Path]) -> None:
    """Takes manifests of cuts. A copy of an audio file counts as that file."""
    trained = defaultdict(list)
    for manifest in training:
        for shape, span in _spans(manifest):
            trained[shape].append(span)
    digest = cache(_digest)
    shared = [
        span.id
        for shape, span in _spans(test)
        if any(
            other.start < (span.start + span.end) / 2 < other.end
            and (other.audio == span.audio or digest(other.audio) == digest(span.audio))
            for other in trained.get(shape, ())
        )
    ]
    if shared:
        logger.warning(
            "the training corpus also has %d of the test utterances, so the test WER is too low: "
            "%s. Remove them from one of the two.",
            len(shared),
            some_of(shared),
        )


def _spans(manifest: Path) -> Iterator[tuple[tuple[int, str], _Span]]:
    """Each with its file's length and its channels, so that few files need be compared."""
    with manifest.open(encoding="utf-8") as lines:
        for cut in map(json.loads, lines):
            if recording := cut.get("recording"):
                audio, start = recording["sources"][0]["source"], cut["start"]
                shape = recording["num_samples"], str(cut["channel"])
                yield shape, _Span(cut["id"], audio, start, start + cut["duration"])


def _digest(audio: str) -> bytes | str:
    """A file that cannot be read equals only itself."""
    digest = sha256()
    try:
        with Path(audio).open("rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                digest.update(chunk)
    except OSError:
        return audio
    return digest.digest()
