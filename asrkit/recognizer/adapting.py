"""Adapting a model for good to a user's recordings: their voices, microphone and room."""

import logging
import shutil
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from asrkit.acoustic.adaptation.estimation import trusted
from asrkit.acoustic.adaptation.scores import AdaptedBatch
from asrkit.acoustic.gmm import GmmSystem
from asrkit.decoding.decoder import Decoder
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.features.affine import Affine
from asrkit.gmm.model import Gmm
from asrkit.gmm.statistics import frame_targets, gaussian_sums
from asrkit.model.folder import (
    CLASSES_FILE,
    GRAPH_FILE,
    LM_FILE,
    PACKED_LM_FILE,
    SEARCH_FILE,
    save_model,
)
from asrkit.model.model import Model
from asrkit.recognizer.alignment.forced import path_posteriors
from asrkit.recognizer.export import FrameAligner
from asrkit.seam import Posteriors
from asrkit.speech.corpus import CorpusReader
from asrkit.statistics import total
from asrkit.transforms.fmllr import FORMS, FULL, FmllrOptions, FmllrStats, estimate_fmllr
from asrkit.transforms.means import estimate_map, estimate_mllr
from asrkit.transforms.regression_tree import grow_regression_tree

logger = logging.getLogger(__name__)

METHODS = "fmllr", "mllr", "mllr_offset", "map"  # in the order in which they run
_CLASSES = 32
_FMLLR_ROUNDS = 3


class AdaptOptions(NamedTuple):
    methods: Collection[str]  # of `METHODS`
    class_frames: float
    prior_frames: float


class AlignedSpeaker(NamedTuple):
    """One speaker's frames, and the states that they were found to be."""

    features: Tensor  # as the first pass sees them
    posteriors: Posteriors
    adapted_features: Tensor  # as the last pass sees them
    adapted_posteriors: Posteriors  # of the frames that got as far as an adaptively trained model


def adaptable_system(model: Model, methods: Collection[str]) -> GmmSystem:
    """The model's GMMs, if those methods can change them."""
    if not isinstance(system := model.acoustic, GmmSystem):
        raise AsrkitError(
            f"this model is {system.name}, which has no means of its own to move. "
            "Use it as it is, or adapt a chain model or a GMM stage such as tri3."
        )
    if "fmllr" in methods and (adaptation := system.adaptation) is not None:
        require(
            adaptation.linear is None
            and not (adaptation.warping and adaptation.warping.classifier),
            f"this model has {adaptation.describe()}, which was trained for its features as they "
            "are, and fmllr would change them. Choose mllr or map.",
        )
    return system


def align_speakers(
    model: Model, speech: CorpusReader, decoder: Decoder | None, min_confidence: float
) -> Iterator[AlignedSpeaker]:
    """Align by the `decoder`, or else by the transcripts. Failures join `speech.skipped`."""
    aligner = FrameAligner(model, {} if decoder else speech.texts)
    for speaker in speech.by_speaker():
        if decoder is not None:
            scores = decoder.scores(speaker.batch).scores
            posteriors = trusted(
                decoder.posteriors(scores), model.silence_pdfs, 1.0, min_confidence
            )
        else:
            paths, (scores, *_) = aligner.align(speaker)
            posteriors = path_posteriors(model, paths, scores.lengths)
            reason = "its transcript does not fit its audio. Check that they belong."
            failed = compress(speaker.ids, (path is None for path in paths))
            speech.skipped += [Skipped(name, reason) for name in failed]
        assert isinstance(scores, AdaptedBatch)
        frames, pdfs, weights = posteriors.entries()
        weights = weights * scores.is_adapted[frames]
        adapted = Posteriors.build(frames, pdfs, weights, scores.num_pdfs, model.device)
        features = model.acoustic.front_end(speaker.batch).features
        yield AlignedSpeaker(features, posteriors, scores.features, adapted)


def adapt_model(model: Model, speakers: list[AlignedSpeaker], options: AdaptOptions) -> Model:
    """The adapted model. One that adapts to each speaker goes on doing so, from this new start."""
    system = adaptable_system(model, options.methods)
    speech = [trusted(each.posteriors, model.silence_pdfs) for each in speakers]
    frames = sum(float(each.weights.sum()) for each in speech)
    require(
        frames >= FmllrOptions().offset_frames,
        "too little speech was found to adapt to. Give a minute or more of clear speech.",
    )
    features = [each.features for each in speakers]
    if "fmllr" in options.methods:
        system, transform = _fold_in_fmllr(system, features, speech, frames)
        features = list(map(transform, features))
    plain = list(zip(features, (each.posteriors for each in speakers), strict=True))
    if system.adaptation is None or system.adaptation.unadapted is None:
        gmm = _adapt_means(model, system.gmm, plain, options, "")
        return replace(model, acoustic=system.changed(gmm=gmm))
    adapted = [(each.adapted_features, each.adapted_posteriors) for each in speakers]
    first = _adapt_means(model, system.unadapted, plain, options, " of the first pass")
    if any(posteriors.counts.any() for _, posteriors in adapted):
        system = system.changed(gmm=_adapt_means(model, system.gmm, adapted, options, ""))
    assert system.adaptation is not None
    adaptation = replace(system.adaptation, unadapted=first)
    return replace(model, acoustic=system.changed(adaptation=adaptation))


def save_adapted(model: Model, original: Path, folder: Path) -> None:
    """Write the model with the graph and the settings of its `original` folder."""
    save_model(model, folder)
    for name in GRAPH_FILE, SEARCH_FILE, LM_FILE, PACKED_LM_FILE, CLASSES_FILE:
        if (original / name).exists():
            shutil.copyfile(original / name, folder / name)


def _fold_in_fmllr(
    system: GmmSystem, features: list[Tensor], speech: list[Posteriors], frames: float
) -> tuple[GmmSystem, Affine]:
    """One transform for all the speech. After a full one, the first pass needs no model apart."""
    options = FmllrOptions()
    is_full = frames >= options.full_frames
    gmm = system.gmm if is_full else system.unadapted
    transform = Affine(np.eye(gmm.dimension, gmm.dimension + 1)).to(system.device)

    def gather(own: Tensor, posteriors: Posteriors) -> FmllrStats:
        targets = frame_targets(gmm, transform(own), posteriors)
        return FmllrStats.gather(own, targets, np.array([len(targets)]))

    for _ in range(_FMLLR_ROUNDS):
        found = estimate_fmllr(
            total(map(gather, features, speech)), options, transform.matrix[None]
        )
        transform = Affine(found.transforms[0])
    _tell("fMLLR", int(found.forms[0]), FULL, f"gains {found.gain / found.frames:.2f} a frame")
    adaptation = system.adaptation
    if adaptation is not None and is_full:
        adaptation = replace(adaptation, unadapted=None)
    front_end = system.front_end.then(transform)
    return system.changed(front_end=front_end, adaptation=adaptation), transform


def _adapt_means(
    model: Model, gmm: Gmm, data: list[tuple[Tensor, Posteriors]], options: AdaptOptions, which: str
) -> Gmm:
    for method in (each for each in METHODS if each in options.methods and each != "fmllr"):
        sums = total([gaussian_sums(gmm, *each) for each in data])
        wanted = FmllrOptions(form="offset" if method == "mllr_offset" else "full")
        if method == "map":
            found = estimate_map(gmm, sums, options.prior_frames)
            name, size = "MAP", f"{found.classes} of {gmm.num_gaussians} Gaussians were heard"
        else:
            tree = grow_regression_tree(gmm, model.silence_pdfs, _CLASSES)
            found = estimate_mllr(gmm, sums, tree, options.class_frames, wanted)
            name, size = "MLLR", f"classes: {found.classes}"
        gain = found.gain / float(sums[:, 0].sum())
        _tell(
            name + which, found.form, FORMS.index(wanted.form), f"gains {gain:.2f} a frame; {size}"
        )
        gmm = found.model
    return gmm


def _tell(name: str, form: int, wanted: int, figures: str) -> None:
    if form < wanted:
        logger.warning("%s: too little speech for a full transform, so: %s", name, FORMS[form])
    logger.info("%s: %s", name, figures)
