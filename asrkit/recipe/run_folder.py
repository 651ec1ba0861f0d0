"""What a run may find in its `out`: only its own files, and models of the same corpus."""

import os
from collections.abc import Iterator
from pathlib import Path

from asrkit.errors import AsrkitError, require
from asrkit.io.outputs import check_can_be_folder, read_records
from asrkit.model.folder import PARAMETERS_FILE
from asrkit.pipeline.new_folder import RUN, check_is_ours
from asrkit.pipeline.publishing import OUT_KEY, run_outputs
from asrkit.recipe.config import FINAL_MODEL, FINAL_STAGE, RunConfig
from asrkit.recipe.prepare.corpus import ImportedCorpus
from asrkit.recipe.results import RESULTS_FILE
from asrkit.speech.skipped import SKIPPED_TABLE
from asrkit.training.stages import LOG_FOLDER, MODEL_FOLDER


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
    earlier = list(_utterances(out / "data" / "train.cuts.jsonl"))
    sets = [corpus.cuts(name) for name in corpus.sets if name != "test"]
    now = {mark for cuts in sets for pair in _utterances(cuts) for mark in pair}
    absent = [audio for audio, said in earlier if audio not in now and said not in now]
    elsewhere = [audio for audio in absent if os.path.exists(audio)]  # noqa: PTH110, a long name
    if absent and now and len(earlier) - len(absent) <= len(elsewhere):
        raise AsrkitError(
            f"{out}: the models there were trained on another corpus, which has "
            f"{(elsewhere or absent)[0]}, so asrkit will not replace them. "
            f"Choose another {OUT_KEY}, or move them."
        )


def _utterances(manifest: Path) -> Iterator[tuple[str, str]]:
    """Two ways to know each again: by its audio's path, and by its id, length and words."""
    for cut in read_records(manifest):
        texts = [each.get("text") for each in cut["supervisions"]]
        said = f"{cut['id']} {cut['duration']:.2f} {texts}"
        yield cut["recording"]["sources"][0]["source"] if "recording" in cut else said, said
