"""The importer for SphinxTrain's layout, which keeps its sets apart."""

from pathlib import Path

from asrkit.data.corpus import Corpus, CorpusFiles
from asrkit.data.forms.sphinx import find_layout, list_sets
from asrkit.data.listed import ListedCorpus

_LM_SUFFIXES = (".lm", ".ug.lm", ".lm.gz", ".ug.lm.gz")


def find_sphinx_files(root: Path) -> CorpusFiles:
    """The corpus's files, found without opening any audio. Missing audio is not listed."""
    layout = find_layout(root)
    lists = [path for pair in layout.sets.values() for path in pair]
    return CorpusFiles(
        lexicon=layout.first_file(".dic"),
        fillers=layout.first_file(".filler"),
        lm=layout.first_file(*_LM_SUFFIXES),
        sources=lists + ListedCorpus(list_sets(layout)).sources,
    )


def import_sphinx(root: Path) -> Corpus:
    """Every set of the corpus, in the order of its fileids. Bad utterances go to `skipped`."""
    return ListedCorpus(list_sets(find_layout(root))).open()
