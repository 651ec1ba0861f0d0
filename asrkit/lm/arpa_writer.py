"""Writing language models in the ARPA format."""

import math
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from asrkit.io.atomic import write_bytes
from asrkit.lm.fields import BATCH_LINES
from asrkit.lm.ngram import LOG10_ZERO, NgramModel, Ngrams

_THREE_DIGITS = np.array([f"{number:03}" for number in range(1000)], object)
_GZIP_WINDOW = 16 + zlib.MAX_WBITS  # a header without a time, so equal models give equal files


def write_arpa(lm: NgramModel, path: Path | str) -> None:
    """UTF-8 with six decimals, gzipped if the name ends in `.gz`, all at once or not at all."""
    path, blocks = Path(path), map(str.encode, _blocks(lm))
    if path.suffix.lower() == ".gz":
        packer = zlib.compressobj(4, wbits=_GZIP_WINDOW)
        write_bytes(path, b"".join([*map(packer.compress, blocks), packer.flush()]))
    else:
        write_bytes(path, b"".join(blocks))


def _blocks(lm: NgramModel) -> Iterator[str]:
    vocabulary = np.array(lm.vocabulary, object)
    yield "\\data\\\n"
    yield from (f"ngram {order}={count}\n" for order, count in enumerate(lm.counts, 1))
    for order, ngrams in enumerate(lm.ngrams, 1):
        yield f"\n\\{order}-grams:\n"
        for start in range(0, len(ngrams.words), BATCH_LINES):
            batch = Ngrams(*(column[start : start + BATCH_LINES] for column in ngrams))
            yield _lines(batch, vocabulary)
    yield "\n\\end\\\n"


def _lines(ngrams: Ngrams, vocabulary: np.ndarray) -> str:
    """Joined from a table of pieces, a row for each line, so that none is formatted by itself."""
    count, order = ngrams.words.shape
    words = np.full((count, 2 * order), " ", object)
    words[:, 0], words[:, 1::2] = "\t", vocabulary[ngrams.words]
    ends = np.full((count, 5), "", object)
    present = np.abs(ngrams.backoffs) > 1e-6
    ends[present, 0], ends[present, 1:4] = "\t", _decimals(ngrams.backoffs[present])
    ends[:, 4] = "\n"
    return "".join(np.hstack([_decimals(ngrams.log_probabilities), words, ends]).ravel().tolist())


def _decimals(logs: np.ndarray) -> np.ndarray:
    """object [count, 3]: natural logs in base 10, as in `-1.`, `234`, `567`."""
    log10 = np.maximum(logs.astype(np.float64) / math.log(10), LOG10_ZERO)
    millionths = np.rint(log10 * 1e6)
    wholes, fractions = np.divmod(np.abs(millionths), 1e6)
    distinct, places = np.unique(wholes, return_inverse=True)
    signed = np.array([[f"{sign}{whole:.0f}." for whole in distinct] for sign in ("", "-")], object)
    high, low = np.divmod(fractions.astype(np.int64), 1000)
    pieces = signed[(millionths < 0).astype(int), places], _THREE_DIGITS[high], _THREE_DIGITS[low]
    return np.stack(pieces, axis=1)
