"""`asrkit transcribe`: recognise audio files, folders and corpora, or a table of features."""

import logging
import re
import sys
from argparse import Namespace
from contextlib import ExitStack, suppress
from dataclasses import replace
from io import BufferedReader
from pathlib import Path
from typing import cast

from asrkit.cli.arguments.recognition import SEARCH_FLAGS
from asrkit.cli.flags import invocation, read_classes, read_words, unknown_shares
from asrkit.cli.main import BAD_INPUT
from asrkit.decoding.compiling import DEFAULT_LIMIT, NO_CLASSES, compile_search_space, fill_classes
from asrkit.decoding.decoder import Decoder, Rescoring, no_search_space
from asrkit.decoding.packed_space import PackedSpace
from asrkit.decoding.search_space import load_search_space
from asrkit.devices import find_device
from asrkit.errors import AsrkitError, Skipped, require, some_of
from asrkit.features.config import EXTERNAL
from asrkit.features.network.tables import node_tables, opened
from asrkit.graph.classes.compiling import Request
from asrkit.io.ark_streams import STANDARD
from asrkit.io.ark_tables import find_table
from asrkit.kernels.parallel import count_jobs, thread_budget
from asrkit.lm.sentences import read_sentences
from asrkit.model.folder import MODEL, MODEL_FILE, check_is_model, load_model, load_search
from asrkit.recognizer.subtitles import SUBTITLES
from asrkit.recognizer.transcript_files import TranscriptFolder, format_transcript
from asrkit.recognizer.transcription import transcribe_features, transcribe_sources
from asrkit.search.config import TREE
from asrkit.speech.channels import check_channel
from asrkit.speech.inputs import find_recordings, with_external

logger = logging.getLogger(__name__)


def main(options: Namespace) -> int:
    jobs = count_jobs(options.jobs, "--jobs")
    require(options.rescore_lm or not options.on_the_fly, "--on-the-fly needs --rescore-lm ARPA.")
    check_channel(options.channel)
    check_is_model(options.model)  # first, or swapped arguments are blamed on the audio
    if options.live:
        from asrkit.cli import live

        live.check_flags(options)
        with thread_budget(1):
            live.transcribe_live(_load_decoder(options), options)
        return 0
    require(options.audio, "there is no audio. Give files after the model, or --live.")
    require(
        options.sample_rate is options.microphone is options.pause is None,
        "--sample-rate, --microphone and --pause are for --live. Add that, or drop them.",
    )
    with thread_budget(jobs):
        skipped = _from_features(options) if _are_features(options) else _from_audio(options, jobs)
    return BAD_INPUT if skipped else 0


def _from_audio(options: Namespace, jobs: int) -> list[Skipped]:
    """A recording that cannot be read is named, and the others are still transcribed."""
    recordings = find_recordings(options.audio, options.speakers, options.allow_commands)
    run = options.out and invocation(options, options.audio)
    folder = run and TranscriptFolder(run, recordings, options.format)
    require(
        folder or options.format not in SUBTITLES or len(recordings) == 1,
        f"a file of subtitles holds one recording, and there are {len(recordings)}. "
        "Add --out DIR, to get a file for each.",
    )
    decoder = _load_decoder(options)
    config = decoder.model.extractor.config
    config.require_audio(has_tables=True)
    due = folder.due if folder else recordings
    sources = [each.source for each in due]
    skipped = []
    with ExitStack() as stack:
        if tables := node_tables(config, options.external, options.allow_commands):
            external = stack.enter_context(opened(config, tables, [each.id for each in due]))
            sources = [with_external(each, external) for each in due]
        results = transcribe_sources(decoder, sources, jobs, options.channel)
        if folder:  # printed results would run through a progress bar
            from asrkit.pipeline.progress import track  # rich is slow to import

            folder.start()
            results = track(results, "transcribe", len(due))
        for recording, result in zip(due, results, strict=True):
            if isinstance(result, AsrkitError):
                logger.error("%s", result)
                skipped.append(Skipped(recording.id, str(result)))
            elif folder:
                folder.add_transcript(recording, result)
            else:
                print(format_transcript(recording.id, result, options.format), end="", flush=True)
    summary = f"{len(recordings) - len(skipped)} transcribed, {len(skipped)} left out"
    if folder:
        folder.conclude(skipped)
        logger.info("%s: %s%s", options.out, summary, " (see skipped.tsv)" if skipped else "")
    elif skipped and len(recordings) > 1:
        logger.info("%s", summary)
    return skipped


def _from_features(options: Namespace) -> list[Skipped]:
    from asrkit.speech.corpus import CorpusInput, CorpusReader  # Lhotse is slow to import

    decoder = _load_decoder(options)
    given = CorpusInput(str(options.audio[0]), options.allow_commands)
    speech = CorpusReader(given, decoder.model.extractor)
    count = 0
    for name, transcript in transcribe_features(decoder, speech.by_speaker()):
        print(format_transcript(name, transcript, options.format), end="", flush=True)
        count += 1
    for _, reason in speech.skipped:
        logger.error("%s", reason)
    require(count or speech.skipped, f"{given.name}: it holds no features. Check the input.")
    return speech.skipped


def _are_features(options: Namespace) -> bool:
    """Whether a table is given. One that has audio too counts only if the model needs features."""
    is_external = _is_external(options.model)
    names = [str(path) for path in options.audio if str(path) != STANDARD or _is_archive_piped()]
    is_table = any(find_table(name, False, is_external) for name in names)
    if not is_table and not (is_external and any(map(_has_stored_features, names))):
        return False
    require(not options.external, "--external is for audio. Drop it, or give the audio.")
    require(len(options.audio) == 1, "features come in one table. Give it as the only input.")
    require(
        options.out is None and options.format not in SUBTITLES and options.speakers == "auto",
        "--out, --speakers and --format srt are for audio. Redirect the output to a file, and "
        "name the speakers in an utt2spk beside feats.scp.",
    )
    require(options.channel == "auto", "--channel is for audio. Drop it, or give the audio.")
    return True


def _has_stored_features(name: str) -> bool:
    from asrkit.data.stored_features import stored_features  # Lhotse is slow to import

    return stored_features(Path(name), allow_commands=False) is not None


def _is_archive_piped() -> bool:
    """Whether standard input starts with a key and a matrix, and so is not audio."""
    pipe = cast(BufferedReader, sys.stdin.buffer)
    return not pipe.isatty() and bool(re.match(rb"\s*[^\s\0]+\s+(\0B|\[\s)", pipe.peek()))


def _is_external(model: Path) -> bool:
    with suppress(AsrkitError, LookupError, TypeError):  # loading the model says what is wrong
        return MODEL.read_json(model / MODEL_FILE)["features"]["kind"] == EXTERNAL
    return False


def _load_decoder(options: Namespace) -> Decoder:
    request = Request(
        read_classes(options, may_guess=True), unknown_shares(options), (), options.unknown_lm
    )
    require(
        not options.text or request == NO_CLASSES,
        "--text takes no classes. Make a model with `asrkit lm estimate --class`, and give --lm.",
    )
    require(
        not options.grammar or options.backend != TREE,
        "the tree engine takes n-gram models, and a grammar needs a graph. Drop --backend tree.",
    )
    model = load_model(options.model, find_device(options.device))
    settings = {key: getattr(options, key) for key in ("backend", *SEARCH_FLAGS)}
    search = load_search(options.model).changed(**settings)
    words = options.lm
    if options.grammar:
        words = read_words(options.grammar, options.pronounce_missing)
        search = replace(search, prefix_tree=False)
    elif options.text:
        words = read_sentences([options.text])
        search = replace(search, prefix_tree=options.backend == TREE)
    packed = None if words is not None else PackedSpace.find(options.model, search)
    if packed and None in request.unknown and search.backend in ("auto", TREE):
        words, search = packed.lm.unpack(), replace(search, prefix_tree=True)
    if words is not None:
        limit = None if search.prefix_tree else DEFAULT_LIMIT
        space = compile_search_space(model, words, request, limit, str(options.text))
    elif stored := load_search_space(options.model, model):
        space = fill_classes(model, stored, request)
    elif packed:
        space = fill_classes(model, packed.compiled(model), request)
    else:
        raise no_search_space(options.model)
    if space.classes is not None and (slots := space.classes.slots):
        logger.warning(
            "The class %s has no entries, so no sentence with it can be recognised. Give --class "
            "%s=FILE.",
            some_of(slots),
            slots[0],
        )
    rescoring = options.rescore_lm and Rescoring.read(options.rescore_lm, space, options.on_the_fly)
    return Decoder(model, space, search, rescoring)
