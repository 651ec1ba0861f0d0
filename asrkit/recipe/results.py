"""What a run reports: `results.json`, and the utterances that it left out."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import AsrkitError, Skipped
from asrkit.io.stored import Fields, Format
from asrkit.pipeline.new_folder import RUN
from asrkit.pipeline.publishing import run_outputs
from asrkit.ranks.world import is_leader
from asrkit.speech.skipped import SKIPPED_TABLE, describe, format_skipped

logger = logging.getLogger(__name__)

RESULTS, RESULTS_FILE = Format("asrkit-results", 1), "results.json"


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
    """Both files are rewritten as the run goes, so they are right wherever it stops."""

    def __init__(self, out: Path, corpus: str) -> None:
        self._out = run_outputs(out)
        self.corpus = corpus
        self.stages: dict[str, Fields] = {}
        self.conclusion: Conclusion | None = None
        self._skipped: list[tuple[str, Skipped]] = []
        self.listed: set[str] = set()  # the stages in the file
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
            self._out.write(SKIPPED_TABLE, format_skipped(self._skipped), [RUN])

    def add_stage(self, name: str, figures: Fields, changed: bool) -> None:
        """Later stages of an earlier run stay listed for as long as no model has `changed`."""
        self.stages[name] = figures
        if changed:
            self._earlier = {}
        stages = self.stages | {k: v for k, v in self._earlier.items() if k not in self.stages}
        self.listed = set(stages)
        if is_leader():
            fields = {"corpus": self.corpus, "skipped": self.num_skipped, "stages": stages}
            self._out.write(RESULTS_FILE, RESULTS.encode(fields), [RUN])
