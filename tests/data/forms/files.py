"""Small files for corpora that are built in a test."""

import io

import numpy as np
import soundfile

RATE = 16000


def noise(seconds=0.5, seed=0, channels=()):
    shape = (round(seconds * RATE), *channels)
    return np.random.default_rng(seed).integers(-3000, 3000, shape).astype(np.int16)


def sound(path, samples=None, rate=RATE):
    content = io.BytesIO()
    kind = "FLAC" if path.suffix == ".flac" else "WAV"
    soundfile.write(content, noise() if samples is None else samples, rate, format=kind)
    return write(path, content.getvalue())


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def said(utterances):
    """The speaker and text of each id."""
    return {c.id: (c.supervisions[0].speaker, c.supervisions[0].text) for c in utterances.cuts}


def spans(utterances):
    return {cut.id: (cut.start, round(cut.end, 6)) for cut in utterances.cuts}


def assert_skipped(utterances, **expected):
    """Just these ids, each with a reason that holds the given text."""
    reasons = dict(utterances.skipped)
    assert set(reasons) == set(expected)
    for name, part in expected.items():
        assert part in reasons[name]
