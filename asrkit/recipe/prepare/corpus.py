"""The steps that import a corpus, or audio without transcripts, as Lhotse manifests."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import platformdirs
from lhotse import CutSet, MonoCut
from lhotse.cut.set import deserialize_cut

from asrkit.data.corpus import Corpus, CorpusFiles, hold_out_speakers, load_waveform
from asrkit.data.download import download_corpus, download_file
from asrkit.data.feature_directory import LISTS, import_feature_directory
from asrkit.data.forms import fetch_audio
from asrkit.data.forms.described import cuts_on_disk
from asrkit.data.forms.detection import list_corpus
from asrkit.data.forms.kaldi import kaldi_file
from asrkit.data.forms.layouts import published_layout
from asrkit.data.forms.utterances import open_listing
from asrkit.data.held_out import hold_out_share
from asrkit.data.librispeech import find_librispeech_files, import_librispeech
from asrkit.data.licensed.childit import list_childit
from asrkit.data.licensed.rm import list_rm
from asrkit.data.licensed.timit import list_timit
from asrkit.data.licensed.wsj import list_wsj
from asrkit.data.listed import ListedCorpus, Made
from asrkit.data.speechocean import list_speechocean
from asrkit.data.sphinx import find_sphinx_files, import_sphinx
from asrkit.data.stored_features import StoredFeatures
from asrkit.errors import AsrkitError, Skipped, check_choice, require
from asrkit.io.ark_tables import Table
from asrkit.io.stored import Fields
from asrkit.kernels.parallel import ordered_map
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.digests import digest_of
from asrkit.pipeline.new_folder import RUN
from asrkit.pipeline.publishing import run_outputs
from asrkit.ranks.world import by_leader
from asrkit.recipe.config import CorpusConfig
from asrkit.recipe.prepare.external_features import table_of
from asrkit.scoring.transcripts import read_tokens, write_transcripts
from asrkit.speech.pieces import UTTERANCE_SECONDS, cut_at_pauses
from asrkit.speech.skipped import load_skipped, save_skipped

_VERSION, _UNTRANSCRIBED_VERSION = 4, 1
_AUTO = "auto"  # the importer that tells the form by itself
_FETCHED = "commands"  # the cache's folder for audio that came as no file
_CUTS_SUFFIX = ".cuts.jsonl"
_INPUT_KEYS = ("lexicon", "lm", "rescore_lm")
_MADE_FILES = {"lexicon": "lexicon.dict", "fillers": "fillers.dict", "lm": "lm.arpa"}
UNTRANSCRIBED = "untranscribed"  # the set's name, which also keeps its ids apart from all others


class Importer(NamedTuple):
    """A published layout. Its functions take a folder, or with `has_parts` one for each archive."""

    find_files: Callable[..., CorpusFiles]
    read: Callable[..., Corpus]
    has_parts: bool = False


IMPORTERS = {
    "sphinx": Importer(find_sphinx_files, import_sphinx),
    "librispeech": Importer(find_librispeech_files, import_librispeech, has_parts=True),
}


class _Licensed(NamedTuple):
    read_lists: Callable[[Path], ListedCorpus]
    vendor: str


_LDC = "the Linguistic Data Consortium (https://catalog.ldc.upenn.edu), as"
_LICENSED = {
    "timit": _Licensed(list_timit, f"{_LDC} LDC93S1"),
    "rm": _Licensed(list_rm, f"{_LDC} LDC93S3A"),
    "wsj": _Licensed(list_wsj, f"{_LDC} LDC93S6A and LDC94S13A"),
    "wsj_si284": _Licensed(partial(list_wsj, is_si_284=True), f"{_LDC} LDC93S6A and LDC94S13A"),
    "childit": _Licensed(list_childit, "Fondazione Bruno Kessler (FBK) in Trento"),
}
_LISTED = {name: x.read_lists for name, x in _LICENSED.items()} | {"speechocean": list_speechocean}


class _Found(NamedTuple):
    files: CorpusFiles
    read: Callable[[], Corpus]
    lists: str  # the importer, or a digest of all that the lists say, if they are read already
    made: Mapping[str, Made] = MappingProxyType({})


class ImportedCorpus(NamedTuple):
    artifact: Artifact
    files: CorpusFiles
    contents: str  # a digest of its lists and its audio
    table: Table | None = None  # of its features, if they are external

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


def save_corpus(corpus: Corpus, folder: Path) -> None:
    for name, cuts in corpus.cuts.items():
        _write_cuts((cut.to_dict() for cut in cuts), folder / f"{name}{_CUTS_SUFFIX}")
        write_transcripts(folder / f"{name}.txt", corpus.references[name])
        speakers = {utterance: [each] for utterance, each in corpus.speakers(name).items()}
        write_transcripts(folder / f"{name}.utt2spk", speakers)
        save_skipped(corpus.skipped[name], folder / f"{name}.skipped.json")


def load_corpus(imported: ImportedCorpus, sets: list[str]) -> Corpus:
    corpus = Corpus({}, {}, {})
    for name in sets:
        corpus.cuts[name] = CutSet.from_cuts(CutSet.from_jsonl_lazy(imported.cuts(name)))
        corpus.references[name] = read_tokens(imported.references(name))
        speakers = read_tokens(imported.speakers(name))
        corpus.skipped_speakers[name] = {u: " ".join(each) for u, each in speakers.items()}
        corpus.skipped[name] = imported.skipped(name)
    return corpus


def read_manifest(manifest: Path) -> Iterator[tuple[int, Fields]]:
    """Where each line of a saved set starts, and its cut as plain JSON, which is quick to read."""
    with manifest.open("rb") as file:
        for line in file:
            yield file.tell() - len(line), json.loads(line)


def read_supervisions(manifest: Path) -> Iterator[Fields]:
    return (cut["supervisions"][0] for _, cut in read_manifest(manifest))


def read_cuts(manifest: Path, places: Iterable[int]) -> Iterator[MonoCut]:
    """The cuts whose lines start at these places."""
    with manifest.open("rb") as file:
        for place in places:
            file.seek(place)
            yield deserialize_cut(json.loads(file.readline()))


def save_given_cuts(cuts: CutSet, manifest: Path, cache: Path, allow_commands: bool) -> None:
    """Write a caller's cuts at the top of a run's folder, to be read like any other manifest."""
    with run_outputs(manifest.parent).placing(manifest.name, [RUN]) as path:
        _write_cuts(cuts_on_disk(cuts, allow_commands, cache.absolute() / _FETCHED), path)
        require(path.stat().st_size, f"the CutSet for {manifest} is empty. Give one with cuts.")


def _write_cuts(cuts: Iterable[Fields], path: Path) -> None:
    """Lhotse's own writer fails on a file's name that is not UTF-8. This gives JSON's escapes."""
    encode = json.JSONEncoder(ensure_ascii=False, default=_plain).encode
    with path.open("w", encoding="utf-8", errors="backslashreplace") as file:
        file.writelines(encode(cut) + "\n" for cut in cuts)


def _plain(value: Any) -> Any:
    """A path or a numpy value as JSON holds it. Anything else, such as a pickle, is null."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else None


def _import(cache: Cache, config: CorpusConfig) -> ImportedCorpus:
    check_choice("corpus.importer", config.importer, [*IMPORTERS, *_LISTED, _AUTO])
    for key in config.inputs:
        require(
            key in _INPUT_KEYS,
            f"corpus.inputs.{key} is not a setting. Choose from {', '.join(_INPUT_KEYS)}.",
        )
    files, read, lists, made = _find(cache, config)
    contents = cache.digests.of_files(files.sources)

    def work(workspace: Workspace) -> None:
        corpus = read()
        if config.held_out_speakers:
            corpus = hold_out_speakers(corpus, config.held_out_speakers, config.held_out_fold)
        elif config.held_out_share:
            corpus = hold_out_share(corpus, config.held_out_share)
        save_corpus(corpus, workspace.folder)
        for key, each in made.items():
            each.write(workspace.folder / _MADE_FILES[key])

    inputs = {
        "importer": lists,
        "held_out": [config.held_out_speakers, config.held_out_fold, config.held_out_share],
        "paths": digest_of([str(path) for path in files.sources]),
        "contents": contents,
    }
    artifact = cache.step("corpus", _VERSION, inputs, work)
    paths: dict[str, Any] = {key: artifact.folder / _MADE_FILES[key] for key in made}
    return ImportedCorpus(artifact, replace(files, sources=[], **paths), contents, table_of(config))


def _find(cache: Cache, config: CorpusConfig) -> _Found:
    roots = _find_roots(config)
    if read_lists := _LISTED.get(config.importer):
        return _find_listed(cache, config, read_lists(roots[0].absolute()))
    if config.importer == _AUTO and config.external:
        table = table_of(config)
        if table and (isinstance(table, StoredFeatures) or kaldi_file(roots[0], "text")):
            return _find_features(roots[0], table, config.external.frame_seconds)
    name = published_layout(roots[0]) if config.importer == _AUTO else config.importer
    if name is not None:
        importer = IMPORTERS[name]
        return _Found(importer.find_files(*roots), lambda: importer.read(*roots), name)
    listing = list_corpus(roots[0].absolute(), needs_text=True)
    return _find_listed(cache, config, ListedCorpus({"train": listing}))


def _find_listed(cache: Cache, config: CorpusConfig, listed: ListedCorpus) -> _Found:
    for listing in listed.sets.values():
        fetch_audio(listing, config.allow_commands, cache.root.absolute() / _FETCHED)
        listing.warn()
    files = CorpusFiles(
        lexicon=None, fillers=None, lm=None, sources=listed.sources, attributes=listed.attributes
    )
    return _Found(
        files, listed.open, digest_of([repr(listed.sets), listed.test_share]), listed.made
    )


def _find_features(folder: Path, table: Table, frame_seconds: float) -> _Found:
    """A Kaldi directory or Lhotse's cuts, whose audio is not needed."""
    lists = [path for name in LISTS if (path := kaldi_file(folder, name))]
    files = CorpusFiles(lexicon=None, fillers=None, lm=None, sources=lists + table.files())
    labels = table.labels(needs_text=True) if isinstance(table, StoredFeatures) else None
    read = partial(import_feature_directory, folder, table, frame_seconds, labels)
    return _Found(files, read, f"{table} every {frame_seconds} s")


def _find_roots(config: CorpusConfig) -> list[Path]:
    if config.root is not None:
        return [Path(config.root).expanduser()]
    if config.urls:
        return [download_corpus(config.urls, _downloads(config) / config.name, config.sha256)]
    names = list(dict.fromkeys(config.archives))
    if not names and (licensed := _LICENSED.get(config.importer)):
        raise AsrkitError(
            f"the corpus {config.name} is licensed, so it cannot be downloaded. "
            f"Get it from {licensed.vendor}, then give its folder with corpus.root=DIR."
        )
    require(names, "this recipe has no corpus to download. Give one with corpus.root=DIR.")
    require(
        config.sha256 is None,
        "corpus.sha256 is for the archive at corpus.urls, which is empty. "
        "Put the checksums of corpus.archives in corpus.checksums.",
    )
    require(
        len(names) == 1 or (config.importer in IMPORTERS and IMPORTERS[config.importer].has_parts),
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


def import_untranscribed(cache: Cache, path: Path, allow_commands: bool) -> ImportedCorpus:
    """Import audio as the set "train", cut at the pauses of long recordings, and without text."""

    def find() -> ImportedCorpus:
        listing = list_corpus(path.absolute(), needs_text=False)
        fetch_audio(listing, allow_commands, cache.root.absolute() / _FETCHED)
        listing.warn()
        audio = dict.fromkeys(path for entry in listing.entries for path in entry.files)
        contents = cache.digests.of_files(audio)

        def work(workspace: Workspace) -> None:
            found = open_listing(listing)
            cuts = [piece for pieces in ordered_map(_pieces, found.cuts) for piece in pieces]
            references: dict[str, list[str]] = {cut.id: [] for cut in cuts}
            sets = {"train": CutSet.from_cuts(cuts)}
            save_corpus(
                Corpus(sets, {"train": references}, {"train": found.skipped}), workspace.folder
            )

        inputs = {"lists": digest_of(repr(listing)), "contents": contents}
        artifact = cache.step("untranscribed audio", _UNTRANSCRIBED_VERSION, inputs, work)
        return ImportedCorpus(artifact, CorpusFiles(None, None, None, []), contents)

    return by_leader(find)


def _pieces(cut: MonoCut) -> list[MonoCut]:
    spans = [(0.0, cut.duration)]
    if cut.duration > UTTERANCE_SECONDS:
        try:
            samples = load_waveform(cut, cut.sampling_rate)
            spans = (cut_at_pauses(samples, cut.sampling_rate) / cut.sampling_rate).tolist()
        except AsrkitError:
            pass  # computing its features will fail too, and name it
    pieces = []
    for number, (start, end) in enumerate(spans, 1):
        name = f"{UNTRANSCRIBED}/{cut.id}" + (f"-{number:04}" if len(spans) > 1 else "")
        said = replace(cut.supervisions[0], id=name, start=0.0, duration=end - start, text=None)
        place = {"start": cut.start + start, "duration": end - start}
        pieces.append(replace(cut, id=name, supervisions=[said], **place))
    return pieces
