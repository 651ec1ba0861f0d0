"""`asrkit adapt`: a new model that suits the user's recordings."""

import logging
import math
import shutil
from argparse import Namespace
from itertools import chain

from asrkit.cli.tables import require_some
from asrkit.devices import find_device
from asrkit.errors import Skipped, check_choice, require
from asrkit.io.outputs import source_of
from asrkit.kernels.parallel import available_cores, thread_budget
from asrkit.model.folder import (
    CLASSES_FILE,
    GRAPH_FILE,
    LM_FILE,
    SEARCH_FILE,
    load_model,
    save_model,
)
from asrkit.pipeline.new_folder import new_folder
from asrkit.recognizer.adapting import AdaptOptions, Heard, Listener, adapt_model, check_methods
from asrkit.speech.corpus import Given, Speech
from asrkit.speech.skipped import describe

logger = logging.getLogger(__name__)


def main(options: Namespace) -> int:
    jobs = available_cores() if options.jobs is None else options.jobs
    require(jobs > 0, f"--jobs is {jobs}, but must be 1 or more.")
    settings, model = _settings(options), load_model(options.model, find_device(options.device))
    check_methods(model, settings.methods)
    require(
        model.can_decode or not options.unsupervised,
        f"{options.model}: this model has no decoding graph, which --unsupervised needs. "
        "Give it one with `asrkit graph build`, or give transcripts.",
    )
    source = source_of("adapt", options.model, options.corpus)
    with new_folder(options.out, source) as folder, thread_budget(jobs):
        given = Given(options.corpus, options.allow_commands, needs_text=not options.unsupervised)
        speech = Speech(given._replace(cuts_silence=True), model.front_end.extractor)
        listen = Listener(model, speech.texts if given.needs_text else None, options.min_confidence)
        results = list(chain.from_iterable(map(listen, speech.by_speaker())))
        heard = [each for each in results if isinstance(each, Heard)]
        skipped = speech.skipped + [each for each in results if isinstance(each, Skipped)]
        require_some(sum(int(each.posteriors.counts.sum()) for each in heard), skipped)
        if skipped:
            logger.warning("left out %d of the utterances:\n%s", len(skipped), describe(skipped))
        save_model(adapt_model(model, heard, settings), folder)
        for name in GRAPH_FILE, SEARCH_FILE, LM_FILE, CLASSES_FILE:
            if (options.model / name).exists():
                shutil.copyfile(options.model / name, folder / name)
    frames = sum(len(each.features) for each in heard)
    seconds = frames * model.front_end.extractor.config.frame_seconds
    logger.info("wrote %s, adapted to %.0f s of audio", options.out, seconds)
    return 0


def _settings(options: Namespace) -> AdaptOptions:
    methods = options.method.lower().split(",")
    for method in methods:
        check_choice("--method", method, ("fmllr", "mllr", "mllr_offset", "map"))
    confidence = options.min_confidence
    require(
        0 <= confidence < 1, f"--min-confidence is {confidence}, but must be from 0 to under 1."
    )
    counts = {"--class-frames": options.class_frames, "--prior-frames": options.prior_frames}
    for flag, value in counts.items():
        require(0 < value < math.inf, f"{flag} is {value}, but must be more than 0, and finite.")
    return AdaptOptions(methods, *counts.values())
