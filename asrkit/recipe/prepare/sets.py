"""The sets of a run: where each comes from, holding one out, and checking that they differ."""

import logging
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from lhotse import CutSet, MonoCut

from asrkit.data.held_out import hold_out_share
from asrkit.errors import AsrkitError, require, some_of
from asrkit.io.outputs import file_digest
from asrkit.pipeline.cache import Cache, Workspace
from asrkit.recipe.config import CorpusConfig, RunConfig
from asrkit.recipe.prepare.corpus import (
    UNTRANSCRIBED,
    ImportedCorpus,
    import_corpus,
    import_untranscribed,
    load_corpus,
    read_manifest,
    read_supervisions,
    save_corpus,
)
from asrkit.scoring.speakers import read_attribute
from asrkit.training.plausibility import is_too_long

logger = logging.getLogger(__name__)

_HELD_OUT_VERSION = 1


class Origin(NamedTuple):
    """The corpus that a set comes from."""

    corpus: ImportedCorpus
    name: str  # that the set has there

    @property
    def cuts(self) -> Path:
        return self.corpus.cuts(self.name)

    @property
    def references(self) -> Path:
        return self.corpus.references(self.name)


def find_origins(cache: Cache, config: RunConfig, corpus: ImportedCorpus) -> dict[str, Origin]:
    """The origin of each set that has transcripts. A test corpus gives only its set for testing."""
    origins = {name: Origin(corpus, name) for name in corpus.sets}
    if config.test_corpus is not None:
        other = _import_other(cache, config, config.test_corpus)
        name = next((name for name in ("test", "dev") if name in other.sets), other.sets[0])
        origins["test"] = Origin(other, name)
    return origins


def _import_other(cache: Cache, config: RunConfig, root: str) -> ImportedCorpus:
    """A corpus in any form, besides the run's own."""
    settings = CorpusConfig(importer="auto", root=root, allow_commands=config.corpus.allow_commands)
    settings.external = config.corpus.external
    return import_corpus(cache, settings)


def added_origin(cache: Cache, config: RunConfig, root: str, sets: dict[str, Origin]) -> Origin:
    """The training speech of another corpus, which may share no id with those sets."""
    origin = Origin(_import_other(cache, config, root), "train")
    own = {each["id"] for each in read_supervisions(origin.cuts)}
    for name, other in sets.items():
        shared = sorted(own & {each["id"] for each in read_supervisions(other.cuts)})
        require(
            not shared,
            f'{root}: the set "{name}" also has {some_of(shared)}. Leave those utterances out, or '
            "give them other names.",
        )
    return origin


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


def speaker_attributes(corpora: Iterable[ImportedCorpus]) -> dict[str, bytes]:
    """Files such as spk2age, each joined over the sets. One that is malformed is passed over."""
    tables: dict[str, dict[str, str]] = defaultdict(dict)
    for path in dict.fromkeys(path for corpus in corpora for path in corpus.files.attributes):
        try:
            tables[path.name] |= read_attribute(path)
        except AsrkitError as error:
            logger.warning("%s Until then, the report does without it.", error)
    return {
        name: "".join(f"{speaker} {value}\n" for speaker, value in table.items()).encode()
        for name, table in tables.items()
        if table
    }


def hold_out(cache: Cache, imported: ImportedCorpus, share: float) -> ImportedCorpus:
    """Hold out a share of a corpus that is imported already.

    Audio that says far more than its transcript would spoil the WER, so it stays behind.
    """

    def work(workspace: Workspace) -> None:
        corpus = load_corpus(imported, imported.sets)
        sound = [cut for cut in corpus.cuts["train"] if not _is_suspect(cut)]
        suspect = [cut for cut in corpus.cuts["train"] if _is_suspect(cut)]
        corpus = replace(corpus, cuts={**corpus.cuts, "train": CutSet.from_cuts(sound)})
        corpus = hold_out_share(corpus, share)
        corpus.cuts["train"] = CutSet.from_cuts([*corpus.cuts["train"], *suspect])
        save_corpus(corpus, workspace.folder)

    inputs = {"corpus": imported.artifact.digest, "share": share}
    return imported._replace(artifact=cache.step("held-out set", _HELD_OUT_VERSION, inputs, work))


def tuning_set(sets: Container[str]) -> str | None:
    """The set that was held out, or else the corpus's own development set."""
    return next((name for name in ("held_out", "dev") if name in sets), None)


def _is_suspect(cut: MonoCut) -> bool:
    return is_too_long(cut.duration, sum(map(str.isalnum, cut.supervisions[0].text or "")))


class _Span(NamedTuple):
    id: str
    audio: str
    start: float
    end: float


def warn_of_overlap(test: Path, training: Iterable[Path]) -> None:
    """Warn of test cuts that are also trained on. A copy of an audio file counts as that file."""
    trained = defaultdict(list)
    for manifest in training:
        for shape, span in _spans(manifest):
            trained[shape].append(span)
    digest = cache(_digest)
    shared = [
        span.id
        for shape, span in _spans(test)
        if any(
            other.start < (span.start + span.end) / 2 < other.end
            and (other.audio == span.audio or digest(other.audio) == digest(span.audio))
            for other in trained.get(shape, ())
        )
    ]
    if shared:
        logger.warning(
            "the training corpus also has %d of the test utterances, so the test WER is too low: "
            "%s. Remove them from one of the two.",
            len(shared),
            some_of(shared),
        )


def _spans(manifest: Path) -> Iterator[tuple[tuple[int, str], _Span]]:
    """Each cut's span, with its file's length and channels, so that few files need be compared."""
    for _, cut in read_manifest(manifest):
        if recording := cut.get("recording"):
            audio, start = recording["sources"][0]["source"], cut["start"]
            shape = recording["num_samples"], str(cut["channel"])
            yield shape, _Span(cut["id"], audio, start, start + cut["duration"])


def _digest(audio: str) -> str:
    """A hash of the file. One that cannot be read equals only itself."""
    try:
        return file_digest(Path(audio)) or audio
    except OSError:
        return audio
