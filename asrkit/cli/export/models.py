"""`asrkit export model`, `alignments` and `log-likelihoods`."""

import logging
import shutil
from argparse import Namespace
from dataclasses import replace

from asrkit.cli.tables import conclude, destination, table_source, write_items
from asrkit.decoding.decoder import Decoder
from asrkit.decoding.search_space import load_search_space, save_whole
from asrkit.devices import find_device
from asrkit.errors import require
from asrkit.io.ark_specifiers import Specifier, is_specifier
from asrkit.io.ark_tables import Encoding
from asrkit.io.outputs import source_of
from asrkit.kaldi.export.system import exportable_gmms, write_system
from asrkit.kernels.parallel import available_cores, thread_budget
from asrkit.model.folder import PACKED_LM_FILE, load_model, load_search
from asrkit.model.model import Model
from asrkit.pipeline.new_folder import new_folder
from asrkit.recognizer.export import FrameAligner, score_items
from asrkit.speech.corpus import CorpusInput, CorpusReader

logger = logging.getLogger(__name__)


def export_model(options: Namespace) -> int:
    model = load_model(options.model)
    space, search = load_search_space(options.model, model), load_search(options.model)
    with new_folder(options.out, source_of("export model", options.model)) as folder:
        if options.with_encoder:
            save_whole(
                replace(model, acoustic=model.acoustic.self_contained()), space, search, folder
            )
            if (lm := options.model / PACKED_LM_FILE).exists():
                shutil.copyfile(lm, folder / PACKED_LM_FILE)
        else:
            write_system(model, space, folder)
    logger.info("wrote %s", options.out)
    if space is not None and space.graph is not None and not options.with_encoder:
        logger.info("decode with --acoustic-scale=%.4g", 1 / search.lm_weight)
    return 0


def export_alignments(options: Namespace) -> int:
    require(
        options.ids == "transitions" or is_specifier(options.out),
        f"a folder of alignments holds transition ids. For {options.ids}, give --out ark:FILE.",
    )
    model = _model(options)
    source = table_source("export alignments", options.corpus, options.model)
    place = destination(options.out, "ali.1.gz", source)
    with place as (target, folder), thread_budget(available_cores()):
        require(target.kind == "ark", "HTK files cannot hold alignments. Give --out ark:FILE.")
        speech = _speech(options, model, needs_text=True)
        aligner = FrameAligner(model, speech.texts)
        items = aligner.items(speech.by_speaker(), options.ids)
        count = write_items(items, speech.skipped, target, Encoding(), options.allow_commands)
        if folder is not None:
            write_system(model, None, folder)
            if aligner.transforms:
                target = Specifier("ark", str(folder / "trans.1"))
                write_items(aligner.transforms, [], target, Encoding(), False)
    return conclude(count, speech.skipped, options.out)


def export_log_likelihoods(options: Namespace) -> int:
    model = _model(options)
    decoder = Decoder.stored_with(model, options.model, precision="float32")
    if model.acoustic.adapts and decoder is None:
        logger.warning("the model has no decoding graph, so it cannot adapt to speakers.")
    source = table_source("export log-likelihoods", options.corpus, options.model)
    place = destination(options.out, "loglikes.1.ark", source)
    with place as (target, folder), thread_budget(available_cores()):
        speech = _speech(options, model, needs_text=False)
        items = score_items(model, decoder, speech.by_speaker())
        encoding = Encoding(options.compression)
        count = write_items(items, speech.skipped, target, encoding, options.allow_commands)
        if folder is not None:
            write_system(model, decoder.space if decoder else None, folder)
    return conclude(count, speech.skipped, options.out)


def _model(options: Namespace) -> Model:
    model = load_model(options.model, find_device(options.device))
    if not is_specifier(options.out):
        exportable_gmms(model)  # a folder holds the model too, so it is refused before the work
    return model


def _speech(options: Namespace, model: Model, needs_text: bool) -> CorpusReader:
    given = CorpusInput(
        options.corpus, options.allow_commands, options.features, options.utt2spk, needs_text
    )
    return CorpusReader(given, model.extractor)
