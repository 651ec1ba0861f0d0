"""`asrkit align`: the times of the words and phones of a corpus."""

import logging
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from asrkit.cli.flags import invocation
from asrkit.data.forms import read_utterances
from asrkit.devices import find_device
from asrkit.errors import Skipped, require
from asrkit.g2p.missing import in_language
from asrkit.kaldi.mfa import import_mfa
from asrkit.kernels.parallel import count_jobs, thread_budget
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.lexicon import Lexicon
from asrkit.model.folder import load_model
from asrkit.recognizer.alignment.aligner import Aligner
from asrkit.recognizer.alignment.corpus import SCORES_TABLE, Verdict, align_corpus
from asrkit.speech.skipped import SKIPPED_TABLE, TooManySkipped, describe

logger = logging.getLogger(__name__)

_MAX_SKIPPED_SHARE = 0.5


def main(options: Namespace) -> int:
    jobs = count_jobs(options.jobs, "--jobs")
    device, path, extra = find_device(options.device), options.lexicon, None
    if options.model.suffix.lower() == ".zip":
        require(
            path, f"{options.model}: such a model has no words. Give its dictionary as --lexicon."
        )
        model = import_mfa(options.model, path)
        model.acoustic.to(device)
    else:
        model = load_model(options.model, device)
        phones = model.language.phones
        extra = path and Lexicon(read_dictionary(path, phones.names, phones.silences))
    if options.language is not None:
        model = replace(model, language=in_language(model.language, options.language))
    model.extractor.config.require_audio()
    aligner = Aligner(model, options.backend, extra)
    corpus = read_utterances(options.corpus, allow_commands=options.allow_commands, joins_cues=True)
    run = invocation(options, [options.corpus])
    with thread_budget(jobs):
        verdicts, skipped = align_corpus(aligner, corpus, options.format, run)
    _summarise(verdicts, skipped, options.out)
    return 0


def _summarise(verdicts: list[Verdict], skipped: list[Skipped], out: Path) -> None:
    total = len(verdicts) + len(skipped)
    suspects = [Skipped(name, problems[0]) for _, name, problems in verdicts if problems]
    if suspects:
        message = "transcripts that seem wrong: %d, listed in %s\n%s"
        logger.warning(message, len(suspects), out / SCORES_TABLE, describe(suspects))
    if len(skipped) > _MAX_SKIPPED_SHARE * total:
        advice = f"Correct them. That file, and any alignments of the others, are in {out}."
        raise TooManySkipped("align", skipped, total, advice)
    if skipped:
        message = "utterances left out: %d, listed in %s\n%s"
        logger.warning(message, len(skipped), out / SKIPPED_TABLE, describe(skipped))
    logger.info("aligned %d of %d utterances; the results are in %s", len(verdicts), total, out)
