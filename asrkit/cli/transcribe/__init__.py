"""`asrkit transcribe`: recognise audio files, folders and corpora."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

from asrkit.cli.main import BAD_INPUT
from asrkit.cli.transcribe.features import are_features, transcribe_features
from asrkit.cli.transcribe.loading import load_decoder
from asrkit.cli.transcribe.outputs import Folder, format_transcript
from asrkit.decoding.transcript import Transcript
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.features.network.tables import NodeTables, node_tables, opened
from asrkit.kernels.parallel import count_jobs, thread_budget
from asrkit.model.folder import check_is_model
from asrkit.recognizer.transcription import transcribe_sources
from asrkit.speech.channels import check_channel
from asrkit.speech.inputs import find_recordings
from asrkit.speech.sources import InputRecording, WaveSource

logger = logging.getLogger(__name__)


def main(options: Namespace) -> int:
    """A recording that cannot be read is named, and the others are still transcribed."""
    jobs = count_jobs(options.jobs, "--jobs")
    require(options.rescore_lm or not options.on_the_fly, "--on-the-fly needs --rescore-lm ARPA.")
    check_channel(options.channel)
    check_is_model(options.model)  # first, or swapped arguments are blamed on the audio
    with ExitStack() as stack, thread_budget(jobs):
        if are_features(options):
            return transcribe_features(load_decoder(options), options)
        recordings = find_recordings(options.audio, options.speakers, options.allow_commands)
        folder = _prepare_output(options, recordings)
        decoder = load_decoder(options)
        config = decoder.model.extractor.config
        config.require_audio(has_tables=True)
        due = recordings if folder is None else folder.due
        sources = [each.source for each in due]
        if tables := node_tables(config, options.external, options.allow_commands):
            external = stack.enter_context(opened(config, tables, [each.id for each in due]))
            sources = [_joined_to(external, each) for each in due]
        results = transcribe_sources(decoder, sources, jobs, options.channel)
        if folder is None:
            skipped = _deliver(recordings, results, options.format, None)
        else:
            folder.start()
            skipped = _deliver(due, _with_progress(results, len(due)), options.format, folder)
            folder.finish(skipped)
    summary = f"{len(recordings) - len(skipped)} transcribed, {len(skipped)} left out"
    if folder is not None:
        logger.info("%s: %s%s", options.out, summary, " (see skipped.tsv)" if skipped else "")
    elif skipped and len(recordings) > 1:
        logger.info("%s", summary)
    return BAD_INPUT if skipped else 0


def _joined_to(tables: NodeTables, recording: InputRecording) -> WaveSource | AsrkitError:
    if isinstance(source := recording.source, AsrkitError):
        return source
    return source._replace(external=partial(tables.rows, recording.id, source.seconds))


def _deliver(
    recordings: list[InputRecording],
    results: Iterator[Transcript | AsrkitError],
    form: str,
    folder: Folder | None,
) -> list[Skipped]:
    skipped = []
    for recording, result in zip(recordings, results, strict=True):
        if isinstance(result, AsrkitError):
            logger.error("%s", result)
            skipped.append(Skipped(recording.id, str(result)))
        elif folder is None:
            print(format_transcript(recording.id, result, form), end="", flush=True)
        else:
            folder.add(recording, result)
    return skipped


def _prepare_output(options: Namespace, recordings: list[InputRecording]) -> Folder | None:
    if options.out is not None:
        return Folder(options, recordings)
    require(
        options.format != "srt" or len(recordings) == 1,
        f"an SRT file holds one recording, and there are {len(recordings)}. "
        "Add --out DIR, to get a file for each.",
    )
    return None


def _with_progress(
    results: Iterator[Transcript | AsrkitError], total: int
) -> Iterator[Transcript | AsrkitError]:
    """Not for results on standard output, whose lines would run through the bar."""
    from asrkit.pipeline.progress import track

    return track(results, "transcribe", total)
