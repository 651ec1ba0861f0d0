"""`asrkit adapt`: a new model that suits the user's recordings."""

import logging
import math
from argparse import Namespace

from asrkit.acoustic.chain import ChainSystem
from asrkit.cli.arguments.recognition import USUAL_METHODS
from asrkit.cli.tables import require_some
from asrkit.decoding.decoder import Decoder
from asrkit.devices import find_device
from asrkit.errors import Skipped, check_choice, require
from asrkit.io.outputs import source_of
from asrkit.kernels.parallel import count_jobs, thread_budget
from asrkit.model.folder import (
    load_model,
    load_search,
)
from asrkit.pipeline.new_folder import new_folder
from asrkit.recognizer.adapting import (
    METHODS,
    AdaptOptions,
    adapt_model,
    adaptable_system,
    align_speakers,
    save_adapted,
)
from asrkit.speech.corpus import CorpusInput, CorpusReader
from asrkit.speech.noise import find_speech
from asrkit.speech.skipped import describe
from asrkit.training.chain.adapting import adapt_network, read_speech

logger = logging.getLogger(__name__)


def main(options: Namespace) -> int:
    jobs = count_jobs(options.jobs, "--jobs")
    settings = _settings(options)
    model = load_model(options.model, find_device(options.device))
    if is_chain := isinstance(model.acoustic, ChainSystem):
        require(
            not options.unsupervised and options.method == USUAL_METHODS,
            "a chain model learns from transcripts, and has no Gaussians for --method. Give "
            "transcripts, and neither that nor --unsupervised.",
        )
    else:
        adaptable_system(model, settings.methods)
    decoder = None
    if options.unsupervised:
        beam = load_search(options.model).beam
        decoder = Decoder.stored_with(model, options.model, adaptation_beam=beam)
        require(
            decoder,
            f"{options.model}: this model has no decoding graph, which --unsupervised needs. "
            "Give it one with `asrkit graph build`, or give transcripts.",
        )
    source = source_of("adapt", options.model, options.corpus)
    given = CorpusInput(
        options.corpus, options.allow_commands, needs_text=not decoder, cutter=find_speech
    )
    with new_folder(options.out, source) as folder, thread_budget(jobs):
        speech = CorpusReader(given, model.extractor)
        if is_chain:
            said = read_speech(model, speech)
            frames = sum(len(each.features) for each in said)
            _report(frames, speech.skipped)
            adapted = adapt_network(model, said)
        else:
            speakers = list(align_speakers(model, speech, decoder, options.min_confidence))
            frames = sum(len(each.features) for each in speakers)
            _report(sum(int(each.posteriors.counts.sum()) for each in speakers), speech.skipped)
            adapted = adapt_model(model, speakers, settings)
        save_adapted(adapted, options.model, folder)
    seconds = frames * model.extractor.config.frame_seconds
    logger.info("wrote %s, adapted to %.0f s of audio", options.out, seconds)
    return 0


def _report(used: int, skipped: list[Skipped]) -> None:
    require_some(used, skipped)
    if skipped:
        logger.warning("left out %d of the utterances:\n%s", len(skipped), describe(skipped))


def _settings(options: Namespace) -> AdaptOptions:
    methods = options.method.lower().split(",")
    for method in methods:
        check_choice("--method", method, METHODS)
    confidence = options.min_confidence
    require(
        0 <= confidence < 1, f"--min-confidence is {confidence}, but must be from 0 to under 1."
    )
    counts = {"--class-frames": options.class_frames, "--prior-frames": options.prior_frames}
    for flag, value in counts.items():
        require(0 < value < math.inf, f"{flag} is {value}, but must be more than 0, and finite.")
    return AdaptOptions(methods, options.class_frames, options.prior_frames)
