"""The step that holds out speech from a corpus that is imported already, and has been measured."""

from collections.abc import Container
from dataclasses import replace

from lhotse import CutSet, MonoCut

from asrkit.data.corpus import Corpus
from asrkit.data.held_out import hold_out_share
from asrkit.pipeline.cache import Cache, Workspace
from asrkit.recipe.prepare.corpus import ImportedCorpus, save_corpus
from asrkit.scoring.transcripts import read_tokens
from asrkit.training.plausibility import is_too_long

_VERSION = 1


def hold_out(cache: Cache, imported: ImportedCorpus, share: float) -> ImportedCorpus:
    """Audio that says far more than its transcript would spoil the WER, so it stays behind."""

    def work(workspace: Workspace) -> None:
        corpus = load_corpus(imported, imported.sets)
        sound = [cut for cut in corpus.cuts["train"] if not _is_suspect(cut)]
        suspect = [cut for cut in corpus.cuts["train"] if _is_suspect(cut)]
        corpus = replace(corpus, cuts={**corpus.cuts, "train": CutSet.from_cuts(sound)})
        corpus = hold_out_share(corpus, share)
        corpus.cuts["train"] = CutSet.from_cuts([*corpus.cuts["train"], *suspect])
        save_corpus(corpus, workspace.folder)

    inputs = {"corpus": imported.artifact.digest, "share": share}
    return imported._replace(artifact=cache.step("held-out set", _VERSION, inputs, work))


def tuning_set(sets: Container[str]) -> str | None:
    """The set that was held out, or else the corpus's own development set."""
    return next((name for name in ("held_out", "dev") if name in sets), None)


def _is_suspect(cut: MonoCut) -> bool:
    return is_too_long(cut.duration, sum(map(str.isalnum, cut.supervisions[0].text or "")))


def load_corpus(imported: ImportedCorpus, sets: list[str]) -> Corpus:
    corpus = Corpus({}, {}, {})
    for name in sets:
        corpus.cuts[name] = CutSet.from_cuts(CutSet.from_jsonl_lazy(imported.cuts(name)))
        corpus.references[name] = read_tokens(imported.references(name))
        speakers = read_tokens(imported.speakers(name))
        corpus.skipped_speakers[name] = {u: " ".join(each) for u, each in speakers.items()}
        corpus.skipped[name] = imported.skipped(name)
    return corpus
