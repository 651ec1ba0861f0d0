"""The step that imports a corpus as Lhotse manifests."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import platformdirs

from asrkit.data.corpus import Corpus, CorpusFiles, hold_out_speakers
from asrkit.data.download import download_corpus
from asrkit.data.librispeech import find_librispeech_files, import_librispeech
from asrkit.data.sphinx import find_sphinx_files, import_sphinx
from asrkit.errors import Skipped, require
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.digests import digest_of
from asrkit.ranks.world import by_leader
from asrkit.scoring.transcripts import write_transcripts
from asrkit.stages.config import CorpusConfig
from asrkit.stages.skipped import load_skipped, save_skipped

_VERSION = 1
_CUTS_SUFFIX = ".cuts.jsonl"


class Importer(NamedTuple):
    find_files: Callable[[Path], CorpusFiles]
    read: Callable[[Path], Corpus]


IMPORTERS = {
    "sphinx": Importer(find_sphinx_files, import_sphinx),
    "librispeech": Importer(find_librispeech_files, import_librispeech),
}


class ImportedCorpus(NamedTuple):
    artifact: Artifact
    files: CorpusFiles
    contents: str  # a digest of its lists and its audio

    @property
    def sets(self) -> list[str]:
        manifests = self.artifact.folder.glob(f"*{_CUTS_SUFFIX}")
        return sorted(path.name.removesuffix(_CUTS_SUFFIX) for path in manifests)

    def cuts(self, name: str) -> Path:
        return self.artifact.folder / f"{name}{_CUTS_SUFFIX}"

    def references(self, name: str) -> Path:
        return self.artifact.folder / f"{name}.txt"

    def skipped(self, name: str) -> list[Skipped]:
        return load_skipped(self.artifact.folder / f"{name}.skipped.json")


def import_corpus(cache: Cache, config: CorpusConfig) -> ImportedCorpus:
    return by_leader(lambda: _import(cache, config))


def _import(cache: Cache, config: CorpusConfig) -> ImportedCorpus:
    require(
        config.importer in IMPORTERS,
        f'corpus.importer is "{config.importer}", but must be one of {", ".join(IMPORTERS)}.',
    )
    importer, root = IMPORTERS[config.importer], _find_root(config)
    files = importer.find_files(root)
    contents = cache.digests.of_files(files.sources)

    def work(workspace: Workspace) -> None:
        corpus = importer.read(root)
        if config.held_out_speakers:
            corpus = hold_out_speakers(corpus, config.held_out_speakers, config.held_out_fold)
        for name, cuts in corpus.cuts.items():
            cuts.to_file(workspace.folder / f"{name}{_CUTS_SUFFIX}")
            write_transcripts(workspace.folder / f"{name}.txt", corpus.references[name])
            save_skipped(corpus.skipped[name], workspace.folder / f"{name}.skipped.json")

    inputs = {
        "importer": config.importer,
        "held_out": [config.held_out_speakers, config.held_out_fold],
        "paths": digest_of([str(path) for path in files.sources]),
        "contents": contents,
    }
    artifact = cache.step("corpus", _VERSION, inputs, work)
    return ImportedCorpus(artifact, replace(files, sources=[]), contents)


def _find_root(config: CorpusConfig) -> Path:
    if config.root is not None:
        return Path(config.root).expanduser()
    require(config.urls, "this recipe has no corpus to download. Give one with corpus.root=DIR.")
    folder = Path(config.download_dir or platformdirs.user_cache_dir("asrkit")).expanduser()
    return download_corpus(config.urls, folder / config.name, config.sha256)
