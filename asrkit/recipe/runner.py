"""Running a recipe: its ranks, its folders, and its stages in order."""

import logging
from pathlib import Path

from asrkit.errors import some_of
from asrkit.kernels.parallel import available_cores, thread_budget
from asrkit.pipeline.cache import Cache, exclusive
from asrkit.ranks.joining import joined
from asrkit.ranks.world import by_leader, is_leader
from asrkit.recipe.config import RunConfig
from asrkit.recipe.prepare.external_features import with_external_features
from asrkit.recipe.reporting import update_report
from asrkit.recipe.results import Results
from asrkit.recipe.run import Run
from asrkit.recipe.run_folder import check_same_corpus, make_folders
from asrkit.recipe.sizing import fit_to_corpus
from asrkit.search.backends import choose_backend
from asrkit.speech.skipped import TooManySkipped
from asrkit.training.stages import LOG_FOLDER, REPORT_FILE

logger = logging.getLogger(__name__)


def run_recipe(config: RunConfig) -> Results | None:
    """Every rank calls this, and the leader gets the results."""
    with joined(config.device, config.timeout_minutes) as here:
        choose_backend(config.search.backend, here.device)
        out = Path(config.out).expanduser()
        cache = Cache(by_leader(lambda: make_folders(config, out)))
        jobs = config.jobs or max(available_cores() // here.local_size, 1)
        with exclusive(out / ".lock", str(out)), thread_budget(jobs):
            results = Results(out, config.corpus.name)
            try:
                config, corpus = fit_to_corpus(cache, with_external_features(config))
                by_leader(lambda: check_same_corpus(out, corpus))
                run, names = Run(config, corpus, out, cache, results), config.stage_names
                for name in names:
                    run.stage(name, is_last=name == names[-1])
                if config.final.enabled:
                    run.finish()
            except TooManySkipped as error:
                results.add_skipped(error.step, error.skipped, quietly=True)
                raise
            finally:
                cache.digests.save()
            if is_leader():
                update_report(out, config.report)
        _warn_of_stale_stages(out, results)
        return results if is_leader() else None


def _warn_of_stale_stages(out: Path, results: Results) -> None:
    stages = {path.parents[1].name for path in out.glob(f"*/{LOG_FOLDER}/{REPORT_FILE}")}
    if stale := sorted(stages - results.listed):
        logger.warning("%s: %s came from an earlier run, on other settings.", out, some_of(stale))
