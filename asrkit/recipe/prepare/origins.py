"""Which corpus each set of a run comes from."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import require
from asrkit.pipeline.cache import Cache
from asrkit.recipe.config import CorpusConfig, RunConfig
from asrkit.recipe.prepare.corpus import ImportedCorpus, import_corpus
from asrkit.recipe.prepare.untranscribed import UNTRANSCRIBED, import_untranscribed


class Origin(NamedTuple):
    corpus: ImportedCorpus
    name: str  # that the set has there

    @property
    def cuts(self) -> Path:
        return self.corpus.cuts(self.name)

    @property
    def references(self) -> Path:
        return self.corpus.references(self.name)


def find_origins(cache: Cache, config: RunConfig, corpus: ImportedCorpus) -> dict[str, Origin]:
    """Of the sets that have transcripts. Of a test corpus with several, the one for testing."""
    origins = {name: Origin(corpus, name) for name in corpus.sets}
    if config.test_corpus is not None:
        settings = CorpusConfig(
            importer="auto", root=config.test_corpus, allow_commands=config.corpus.allow_commands
        )
        settings.external = config.corpus.external
        other = import_corpus(cache, settings)
        name = next((name for name in ("test", "dev") if name in other.sets), other.sets[0])
        origins["test"] = Origin(other, name)
    return origins


def untranscribed_origin(cache: Cache, config: RunConfig, corpus: ImportedCorpus) -> Origin:
    require(
        UNTRANSCRIBED not in corpus.sets,
        f'the corpus has a set "{UNTRANSCRIBED}", and so would that audio. Rename the set.',
    )
    path = Path(str(config.untranscribed)).expanduser()
    return Origin(import_untranscribed(cache, path, config.corpus.allow_commands), "train")


def manifests(origins: Mapping[str, Origin]) -> dict[str, Path]:
    """The files of each set, under the name that it has in the run."""
    return {
        name + path.name.removeprefix(own): path
        for name, (corpus, own) in origins.items()
        for path in (corpus.cuts(own), corpus.references(own), corpus.speakers(own))
    }
