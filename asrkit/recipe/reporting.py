"""Keeping a run's `report.html` in step with its results."""

import logging
import time
from pathlib import Path

from asrkit.errors import AsrkitError
from asrkit.io.outputs import Outputs
from asrkit.io.stored import Fields
from asrkit.pipeline.digests import digest_of
from asrkit.pipeline.new_folder import RUN
from asrkit.pipeline.publishing import run_outputs
from asrkit.recipe.prepare.inputs import ON_THE_FLY, RESCORED
from asrkit.recipe.results import RESULTS, RESULTS_FILE
from asrkit.training.stages import LOG_FOLDER, REPORT, REPORT_FILE
from asrkit.version import __version__

logger = logging.getLogger(__name__)

PAGE_FILE = "report.html"
_MARK = "asrkit report"
_HEAD_BYTES = 400


def update_report(out: Path, is_wanted: bool) -> None:
    """A page that is not ours is left alone, and a failure here does not fail the run."""
    path, results = out / PAGE_FILE, RESULTS.read_json(out / RESULTS_FILE)
    stamp = f"{_MARK} {digest_of([__version__, results])[:20]}"
    try:
        outputs = run_outputs(out)
        outputs.check({PAGE_FILE: [RUN]})
        if path.exists():
            with path.open("rb") as file:
                if stamp.encode() in file.read(_HEAD_BYTES):
                    return
        outputs.remove(PAGE_FILE, [RUN])
        if is_wanted:
            _write(outputs, stamp, results)
    except (AsrkitError, OSError) as error:
        if is_wanted:
            logger.warning("no report was written: %s", error)


def _write(outputs: Outputs, stamp: str, results: Fields) -> None:
    from asrkit.report.page import write_page  # its libraries are slow to import

    out, stages, started = outputs.folder, results["stages"], time.perf_counter()
    histories = {
        n: REPORT.read_json(out / n / LOG_FOLDER / REPORT_FILE)["iterations"] for n in stages
    }
    origins = {name: _origin(out, name) for stage in stages.values() for name in stage["decode"]}
    with outputs.placing(PAGE_FILE, [RUN]) as path:
        write_page(path, stamp, results, histories, origins)
    logger.info("wrote %s in %.1f s", out / PAGE_FILE, time.perf_counter() - started)


def _origin(out: Path, name: str) -> str:
    is_twin = not (out / "data" / f"{name}.utt2spk").exists()
    return name.removesuffix(RESCORED).removesuffix(ON_THE_FLY) if is_twin else name
