"""The layouts of published corpora, which have sets and importers of their own."""

from pathlib import Path

_MARKS = {
    "sphinx": ("etc/*_train.fileids",),
    "librispeech": ("train-*/*/*/*.trans.txt", "LibriSpeech/train-*/*/*/*.trans.txt"),
}


def published_layout(root: Path) -> str | None:
    """The name of the importer for this folder, if there is one."""
    found = (name for name, marks in _MARKS.items() for mark in marks if any(root.glob(mark)))
    return next(found, None)
