"""The layouts of published corpora, which have sets and importers of their own."""

from pathlib import Path

from asrkit.data.forms.listing import BadEntry, Entry, Fault, Listing
from asrkit.data.forms.paths import tree_places
from asrkit.data.sphinx import import_sphinx

_MARKS = {
    "sphinx": ("etc/*_train.fileids",),
    "librispeech": ("train-*/*/*/*.trans.txt", "LibriSpeech/train-*/*/*/*.trans.txt"),
}


def published_layout(root: Path) -> str | None:
    """The name of the importer for this folder, if there is one."""
    found = (name for name, marks in _MARKS.items() for mark in marks if any(root.glob(mark)))
    return next(found, None)


def list_sphinx(root: Path) -> Listing:
    """All its sets together. An utterance that several of them share is listed once."""
    listing, corpus = Listing("a corpus in Sphinx's layout", root), import_sphinx(root)
    cuts = [cut for each in corpus.cuts.values() for cut in each]
    files = {Path(cut.recording.sources[0].source): cut.supervisions[0] for cut in cuts}
    for path, place in tree_places(list(files)).items():
        said = files[path]
        listing.entries.append(
            Entry(said.id, str(path), path, said.text, said.speaker, place=place)
        )
    for name, skipped in corpus.skipped.items():
        for utterance, reason in skipped:
            listing.leave_out(utterance, BadEntry(Fault.MALFORMED, reason))
            if (words := corpus.references[name].get(utterance)) is not None:
                listing.lost_texts[utterance] = " ".join(words)
    return listing
