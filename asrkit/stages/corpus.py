"""The step that imports a corpus as Lhotse manifests."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import platformdirs

from asrkit.data.corpus import Corpus, CorpusFiles, hold_out_speakers
from asrkit.data.download import download_corpus, download_file
from asrkit.data.librispeech import find_librispeech_files, import_librispeech
from asrkit.data.sphinx import find_sphinx_files, import_sphinx
from asrkit.errors import Skipped, require
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.digests import digest_of
from asrkit.ranks.world import by_leader
from asrkit.scoring.transcripts import write_transcripts
from asrkit.stages.config import CorpusConfig
from asrkit.stages.skipped import load_skipped, save_skipped

_VERSION = 2
_CUTS_SUFFIX = ".cuts.jsonl"
_INPUT_KEYS = ("lexicon", "lm", "rescore_lm")


class Importer(NamedTuple):
    """Both functions take the corpus's folder, or with `has_parts` one for each of its archives."""

    find_files: Callable[..., CorpusFiles]
    read: Callable[..., Corpus]
    has_parts: bool = False


IMPORTERS = {
    "sphinx": Importer(find_sphinx_files, import_sphinx),
    "librispeech": Importer(find_librispeech_files, import_librispeech, has_parts=True),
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

    def speakers(self, name: str) -> Path:
        """Lines of `utterance speaker`, one for each reference."""
        return self.artifact.folder / f"{name}.utt2spk"

    def skipped(self, name: str) -> list[Skipped]:
        return load_skipped(self.artifact.folder / f"{name}.skipped.json")


def import_corpus(cache: Cache, config: CorpusConfig) -> ImportedCorpus:
    return by_leader(lambda: _import(cache, config))


def corpus_input(config: CorpusConfig, corpus: ImportedCorpus, key: str) -> Path | None:
    """The corpus's "lexicon", "lm" or "rescore_lm", downloaded if need be. All ranks call this."""
    own: Path | None = getattr(corpus.files, key)
    name = config.inputs.get(key)
    if own is not None or not name:
        return own
    urls, path = _urls_of(config, name), _folder_of(config, name) / Path(name).name
    return by_leader(lambda: download_file(urls, path, config.checksums.get(name), key))


def _import(cache: Cache, config: CorpusConfig) -> ImportedCorpus:
    require(
        config.importer in IMPORTERS,
        f'corpus.importer is "{config.importer}", but must be one of {", ".join(IMPORTERS)}.',
    )
    for key in config.inputs:
        require(
            key in _INPUT_KEYS,
            f"corpus.inputs.{key} is not a setting. Choose from {', '.join(_INPUT_KEYS)}.",
        )
    importer, roots = IMPORTERS[config.importer], _find_roots(config)
    files = importer.find_files(*roots)
    contents = cache.digests.of_files(files.sources)

    def work(workspace: Workspace) -> None:
        corpus = importer.read(*roots)
        if config.held_out_speakers:
            corpus = hold_out_speakers(corpus, config.held_out_speakers, config.held_out_fold)
        for name, cuts in corpus.cuts.items():
            cuts.to_file(workspace.folder / f"{name}{_CUTS_SUFFIX}")
            write_transcripts(workspace.folder / f"{name}.txt", corpus.references[name])
            speakers = {utterance: [each] for utterance, each in corpus.speakers(name).items()}
            write_transcripts(workspace.folder / f"{name}.utt2spk", speakers)
            save_skipped(corpus.skipped[name], workspace.folder / f"{name}.skipped.json")

    inputs = {
        "importer": config.importer,
        "held_out": [config.held_out_speakers, config.held_out_fold],
        "paths": digest_of([str(path) for path in files.sources]),
        "contents": contents,
    }
    artifact = cache.step("corpus", _VERSION, inputs, work)
    return ImportedCorpus(artifact, replace(files, sources=[]), contents)


def _find_roots(config: CorpusConfig) -> list[Path]:
    if config.root is not None:
        return [Path(config.root).expanduser()]
    if config.urls:
        return [download_corpus(config.urls, _downloads(config) / config.name, config.sha256)]
    names = list(dict.fromkeys(config.archives))
    require(names, "this recipe has no corpus to download. Give one with corpus.root=DIR.")
    require(
        config.sha256 is None,
        "corpus.sha256 is for the archive at corpus.urls, which is empty. "
        "Put the checksums of corpus.archives in corpus.checksums.",
    )
    require(
        len(names) == 1 or IMPORTERS[config.importer].has_parts,
        f'corpus.archives names {len(names)} files, but the importer "{config.importer}" reads '
        "only one. Unpack them into one folder, then pass corpus.root=DIR.",
    )
    return [
        download_corpus(_urls_of(config, n), _folder_of(config, n), config.checksums.get(n))
        for n in names
    ]


def _urls_of(config: CorpusConfig, name: str) -> list[str]:
    require(config.mirrors, f"corpus.mirrors is empty. Give an address that {name} is under.")
    return [f"{mirror.rstrip('/')}/{name}" for mirror in config.mirrors]


def _folder_of(config: CorpusConfig, name: str) -> Path:
    """Each download has its own, so that a failure loses none of the earlier ones."""
    return _downloads(config) / f"{config.name}.parts" / name.replace("/", "_")


def _downloads(config: CorpusConfig) -> Path:
    return Path(config.download_dir or platformdirs.user_cache_dir("asrkit")).expanduser()
