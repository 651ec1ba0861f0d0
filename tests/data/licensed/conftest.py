import pytest

from asrkit.pipeline.cache import Cache
from asrkit.recipe.config import CorpusConfig
from asrkit.recipe.prepare.corpus import import_corpus
from tests.recipes.harness import sentences


class Imported:
    """What the corpus step leaves."""

    def __init__(self, corpus):
        self.sets, self.files, self._corpus = corpus.sets, corpus.files, corpus

    def said(self, name):
        return sentences(self._corpus.references(name).read_text("utf-8"))

    def speakers(self, name):
        return set(sentences(self._corpus.speakers(name).read_text("utf-8")).values())

    def skipped(self, name):
        return dict(self._corpus.skipped(name))


@pytest.fixture
def imported(tmp_path_factory):
    cache = Cache(tmp_path_factory.mktemp("steps"))

    def read(importer, root, **settings):
        config = CorpusConfig(importer, importer, root and str(root), **settings)
        return Imported(import_corpus(cache, config))

    return read
