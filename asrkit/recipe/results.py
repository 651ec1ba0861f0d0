"""A run's folder: what may be in it beforehand, and its results.json, skipped.tsv and report."""

import logging
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import AsrkitError, Skipped, require, some_of
from asrkit.io.outputs import Outputs, check_can_be_folder, read_records
from asrkit.io.stored import Fields, Format
from asrkit.model.folder import PARAMETERS_FILE
from asrkit.pipeline.digests import digest_of
from asrkit.pipeline.new_folder import RUN, check_is_ours, replace_files
from asrkit.pipeline.publishing import OUT_KEY, run_outputs, withdraw
from asrkit.ranks.world import is_leader
from asrkit.recipe.config import FINAL_MODEL, FINAL_STAGE, ON_THE_FLY, RESCORED, RunConfig
from asrkit.recipe.prepare.corpus import ImportedCorpus
from asrkit.report.summary import AUDIO_FOLDER, RunFacts
from asrkit.speech.skipped import SKIPPED_TABLE, describe, format_skipped
from asrkit.training.stages import LOG_FOLDER, MODEL_FOLDER, REPORT, REPORT_FILE
from asrkit.version import __version__

logger = logging.getLogger(__name__)

RESULTS, RESULTS_FILE = Format("asrkit-results", 1), "results.json"
PAGE_FILE = "report.html"
_MARK = "asrkit report"
_HEAD_BYTES = 400
_NO_FACTS = RunFacts()


class Conclusion(NamedTuple):
    """How the final model came about."""

    stage: str  # that it was made from
    tuning_set: str | None  # whose scores that stage has
    has_new_speakers: bool  # in that set
    is_tuned: bool  # on that set
    is_retrained: bool  # on that set too
    lm_weight: float
    word_penalty: float
    has_graph: bool


class Results:
    """A run's figures and left-out utterances. Their files are right wherever the run stops."""

    def __init__(self, out: Path, corpus: str) -> None:
        self.out, self.corpus = out, corpus
        self._outputs = run_outputs(out)
        self.stages: dict[str, Fields] = {}
        self.conclusion: Conclusion | None = None
        self._skipped: list[tuple[str, Skipped]] = []
        self._listed: set[str] = set()  # the stages in the file
        self._earlier: dict[str, Fields] = {}
        with suppress(AsrkitError):
            self._earlier = RESULTS.read_json(out / RESULTS_FILE).get("stages", {})

    @property
    def num_skipped(self) -> int:
        return len({entry.utterance for _, entry in self._skipped})

    def add_skipped(self, step: str, skipped: Sequence[Skipped], quietly: bool = False) -> None:
        """An utterance is named once for each reason, by the first step that meets it."""
        known = {entry for _, entry in self._skipped}
        fresh = [entry for entry in skipped if entry not in known]
        if fresh and not quietly:
            logger.warning(
                "%s: left out %d of the utterances:\n%s", step, len(fresh), describe(fresh)
            )
        self._skipped += [(step, entry) for entry in fresh]
        if is_leader():
            self._outputs.write(SKIPPED_TABLE, format_skipped(self._skipped), [RUN])

    def add_stage(self, name: str, figures: Fields, changed: bool) -> None:
        """Later stages of an earlier run stay listed for as long as no model has `changed`."""
        self.stages[name] = figures
        if changed:
            self._earlier = {}
        stages = self.stages | {k: v for k, v in self._earlier.items() if k not in self.stages}
        self._listed = set(stages)
        if is_leader():
            fields = {"corpus": self.corpus, "skipped": self.num_skipped, "stages": stages}
            self._outputs.write(RESULTS_FILE, RESULTS.encode(fields), [RUN])

    def warn_of_stale_stages(self) -> None:
        stages = {path.parents[1].name for path in self.out.glob(f"*/{LOG_FOLDER}/{REPORT_FILE}")}
        if stale := some_of(sorted(stages - self._listed)):
            logger.warning("%s: %s came from an earlier run, on other settings.", self.out, stale)


def make_folders(config: RunConfig, out: Path) -> Path:
    """Refuse what is in the way, before any work. Returns the cache's folder."""
    run_outputs(out).check(dict.fromkeys([RESULTS_FILE, SKIPPED_TABLE], (RUN,)))
    stages, folders = config.stage_names, [out / "data"]
    if config.final.enabled:
        stages, folders = [*stages, FINAL_STAGE], [*folders, out / FINAL_MODEL]
    folders += (out / name / part for name in stages for part in (MODEL_FOLDER, LOG_FOLDER))
    given = config.corpus.root, config.test_corpus, config.lexicon, config.lm, config.rescore_lm
    inputs = [Path(path).expanduser().resolve() for path in given if path]
    for folder in folders:
        found = check_is_ours(folder, [RUN], OUT_KEY)
        for path in (path for path in inputs if path.parent == folder.resolve()):
            require(
                found.obstacle(path.name, [RUN]) or not path.exists(),
                f"{path}: the run reads this, and would also replace it. "
                f"Give a copy of it, or choose another {OUT_KEY}.",
            )
    cache = Path(config.cache).expanduser() if config.cache else out / ".cache"
    check_can_be_folder(cache, "cache=DIR")
    for folder in out, cache:
        folder.mkdir(parents=True, exist_ok=True)
    return cache


def check_same_corpus(out: Path, corpus: ImportedCorpus) -> None:
    """Refuse to replace models of other speech. A corpus may move, grow, shrink or be corrected.

    It is the same if it has more of the earlier training utterances than lie elsewhere.
    """
    if not any(out.glob(f"*/{MODEL_FOLDER}/{PARAMETERS_FILE}")):
        return
    earlier = list(_utterance_marks(out / "data" / "train.cuts.jsonl"))
    sets = [corpus.cuts(name) for name in corpus.sets if name != "test"]
    now = {mark for cuts in sets for pair in _utterance_marks(cuts) for mark in pair}
    absent = [audio for audio, said in earlier if audio not in now and said not in now]
    elsewhere = [audio for audio in absent if os.path.exists(audio)]  # noqa: PTH110, a long name
    if absent and now and len(earlier) - len(absent) <= len(elsewhere):
        raise AsrkitError(
            f"{out}: the models there were trained on another corpus, which has "
            f"{(elsewhere or absent)[0]}, so asrkit will not replace them. "
            f"Choose another {OUT_KEY}, or move them."
        )


def _utterance_marks(manifest: Path) -> Iterator[tuple[str, str]]:
    """Two marks to know each utterance by: its audio's path, and its id, length and words."""
    for cut in read_records(manifest):
        texts = [each.get("text") for each in cut["supervisions"]]
        said = f"{cut['id']} {cut['duration']:.2f} {texts}"
        yield cut["recording"]["sources"][0]["source"] if "recording" in cut else said, said


def update_report(out: Path, is_wanted: bool, facts: RunFacts = _NO_FACTS) -> None:
    """Keep report.html in step with the results, unless it is not ours. A failure only warns."""
    path, results = out / PAGE_FILE, RESULTS.read_json(out / RESULTS_FILE)
    attributes = {x.name: x.read_text("utf-8", "replace") for x in sorted(out.glob("data/spk2*"))}
    stamp = f"{_MARK} {digest_of([__version__, results, attributes])[:20]}"
    try:
        outputs = run_outputs(out)
        outputs.check({PAGE_FILE: [RUN]})
        if path.exists():
            with path.open("rb") as file:
                if stamp.encode() in file.read(_HEAD_BYTES):
                    return
        outputs.remove(PAGE_FILE, [RUN])
        withdraw(out / AUDIO_FOLDER)
        if is_wanted:
            _write_report(outputs, stamp, results, facts)
    except (AsrkitError, OSError) as error:
        if is_wanted:
            logger.warning("no report was written: %s", error)


def _write_report(outputs: Outputs, stamp: str, results: Fields, facts: RunFacts) -> None:
    from asrkit.report.page import write_page  # its libraries are slow to import

    out, stages, started = outputs.folder, results["stages"], time.perf_counter()
    histories = {
        n: REPORT.read_json(out / n / LOG_FOLDER / REPORT_FILE)["iterations"] for n in stages
    }
    origins = {
        name: _set_in_data(out, name) for stage in stages.values() for name in stage["decode"]
    }
    with outputs.placing(PAGE_FILE, [RUN]) as path:
        clips = write_page(path, stamp, results, histories, origins, facts)
    if clips:
        replace_files(out / AUDIO_FOLDER, clips, [RUN], OUT_KEY)
    logger.info("wrote %s in %.1f s", out / PAGE_FILE, time.perf_counter() - started)


def _set_in_data(out: Path, name: str) -> str:
    """The name under which `data/` has a decoded set, which for a twin is its original's."""
    is_twin = not (out / "data" / f"{name}.utt2spk").exists()
    return name.removesuffix(RESCORED).removesuffix(ON_THE_FLY) if is_twin else name
