"""Adapting a model for good to a user's recordings: their voices, microphone and room."""

import logging
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from asrkit.acoustic.adaptation.weighting import trusted
from asrkit.decoding.decoder import Decoder
from asrkit.errors import Skipped, require
from asrkit.features.affine import Affine
from asrkit.gmm.model import Gmm
from asrkit.gmm.statistics import frame_targets, gaussian_sums
from asrkit.model.model import Model
from asrkit.recognizer.alignment.forced import force_align, path_posteriors
from asrkit.recognizer.alignment.tokens import Pronouncer
from asrkit.seam import Posteriors
from asrkit.search.backends import find_engine
from asrkit.search.config import SearchConfig
from asrkit.speech.corpus import Speaker
from asrkit.statistics import total
from asrkit.transforms.fmllr import FORMS, FULL, FmllrOptions, FmllrStats, estimate_fmllr
from asrkit.transforms.means import estimate_map, estimate_mllr
from asrkit.transforms.regression_tree import grow_regression_tree

logger = logging.getLogger(__name__)

_CLASSES, _FMLLR_ROUNDS = 32, 3


class AdaptOptions(NamedTuple):
    methods: Collection[str]  # of "fmllr", "mllr", "mllr_offset" and "map", which run in that order
    class_frames: float
    prior_frames: float


class Heard(NamedTuple):
    features: Tensor  # as the first pass sees them
    posteriors: Posteriors
    adapted_features: Tensor  # as the last pass sees them
    adapted_posteriors: Posteriors  # of the frames that got as far as an adaptively trained model


class Listener:
    """Finds the states that were said: by their transcripts, or without any by recognising them."""

    def __init__(
        self, model: Model, texts: Mapping[str, str] | None, min_confidence: float
    ) -> None:
        self._model, self._min_confidence, self._decoder = model, min_confidence, None
        if texts is None:
            assert model.search is not None
            search = replace(model.search, adaptation_beam=model.search.beam)
            self._decoder = Decoder(model, model.graph, search)
        else:
            self._engine = find_engine(SearchConfig(), model.device)
            tokens = Pronouncer(model.language)(list(texts.values()))
            self._tokens = dict(zip(texts, tokens, strict=True))

    def __call__(self, speaker: Speaker) -> Iterator[Heard | Skipped]:
        model = self._model
        if self._decoder is not None:
            scores, _ = self._decoder.prepare(speaker.batch)
            posteriors = trusted(model, self._decoder.posteriors(scores), 1.0, self._min_confidence)
        else:
            transcripts = [self._tokens[name] for name in speaker.ids]
            paths, scores, _ = force_align(model, self._engine, speaker.batch, transcripts)
            posteriors = path_posteriors(model, paths, scores.lengths)
            for name in (
                name for name, path in zip(speaker.ids, paths, strict=True) if path is None
            ):
                yield Skipped(
                    name, "its transcript does not fit its audio. Check that they belong."
                )
        frames, pdfs, weights = posteriors.entries()
        weights = weights * scores.is_adapted[frames]
        adapted = Posteriors.build(frames, pdfs, weights, scores.num_pdfs, model.device)
        yield Heard(model.front_end(speaker.batch).features, posteriors, scores.features, adapted)


def check_methods(model: Model, methods: Collection[str]) -> None:
    adaptation = model.adaptation
    kind = "an SGMM" if model.subspace else "a network"
    require(
        model.subspace is None and model.network is None,
        f"this model is {kind}, which adapts to each speaker as it decodes, and has no means of "
        "its own to move. Use it as it is, or adapt a GMM stage such as tri3.",
    )
    if "fmllr" in methods and adaptation is not None:
        require(
            adaptation.linear is None
            and not (adaptation.warping and adaptation.warping.classifier),
            f"this model has {adaptation.describe()}, which was trained for its features as they "
            "are, and fmllr would change them. Choose mllr or map.",
        )


def adapt_model(model: Model, heard: list[Heard], options: AdaptOptions) -> Model:
    """A model that adapts to each speaker goes on doing so, from its new starting point."""
    require(
        _speech_frames(model, heard) >= FmllrOptions().offset_frames,
        "too little speech was found to adapt to. Give a minute or more of clear speech.",
    )
    if "fmllr" in options.methods:
        model, heard = _fold_in_fmllr(model, heard)
    plain = [(each.features, each.posteriors) for each in heard]
    if model.adaptation is None or model.adaptation.unadapted is None:
        return replace(model, acoustic=_adapt_means(model, model.acoustic, plain, options, ""))
    adapted = [(each.adapted_features, each.adapted_posteriors) for each in heard]
    first = _adapt_means(model, model.unadapted, plain, options, " of the first pass")
    last = model.acoustic
    if any(posteriors.counts.any() for _, posteriors in adapted):
        last = _adapt_means(model, last, adapted, options, "")
    return replace(model, acoustic=last, adaptation=replace(model.adaptation, unadapted=first))


def _speech_frames(model: Model, heard: list[Heard]) -> float:
    return sum(float(trusted(model, each.posteriors, 0.0, 0.0).weights.sum()) for each in heard)


def _fold_in_fmllr(model: Model, heard: list[Heard]) -> tuple[Model, list[Heard]]:
    """One transform for all the speech. After a full one, the first pass needs no model apart."""
    options = FmllrOptions()
    is_full = _speech_frames(model, heard) >= options.full_frames
    gmm = model.acoustic if is_full else model.unadapted
    transform = Affine(np.eye(gmm.dimension, gmm.dimension + 1)).to(model.device)

    def gather(each: Heard) -> FmllrStats:
        speech = trusted(model, each.posteriors, 0.0, 0.0)
        targets = frame_targets(gmm, transform(each.features), speech)
        return FmllrStats.gather(each.features, targets, np.array([len(targets)]))

    for _ in range(_FMLLR_ROUNDS):
        found = estimate_fmllr(total(map(gather, heard)), options, transform.matrix[None])
        transform = Affine(found.transforms[0])
    _tell("fMLLR", int(found.forms[0]), FULL, f"gains {found.gain / found.frames:.2f} a frame")
    adaptation = model.adaptation
    if adaptation is not None and is_full:
        adaptation = replace(adaptation, unadapted=None)
    model = replace(model, front_end=model.front_end.then(transform), adaptation=adaptation)
    return model, [each._replace(features=transform(each.features)) for each in heard]


def _adapt_means(
    model: Model, gmm: Gmm, data: list[tuple[Tensor, Posteriors]], options: AdaptOptions, which: str
) -> Gmm:
    for method in (each for each in ("mllr", "mllr_offset", "map") if each in options.methods):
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
