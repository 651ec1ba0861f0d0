"""The passes by which a model adapts to new speakers, wherever their posteriors come from."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from asrkit.acoustic.adaptation.feature_space import estimate_transforms, outcome_of_warps
from asrkit.acoustic.adaptation.model_space import adapt_by_class
from asrkit.acoustic.adaptation.network import with_network
from asrkit.acoustic.adaptation.normalization import Normalization
from asrkit.acoustic.adaptation.outcome import Outcome
from asrkit.acoustic.adaptation.scores import AdaptedBatch
from asrkit.acoustic.adaptation.subspace import adapt_sgmm, with_sgmm
from asrkit.acoustic.adaptation.weighting import sums_by_speaker, trusted
from asrkit.features.batch import Batch
from asrkit.gmm.precision import in_precision
from asrkit.model.model import Model
from asrkit.seam import Posteriors, Scores
from asrkit.transforms.fmllr import FORMS, FULL
from asrkit.transforms.vtln import WarpEstimate, classify_warps, search_warps

Finder = Callable[[Scores], Posteriors]


class Adapter:
    """Holds no state of any speaker, so threads may share it."""

    def __init__(self, model: Model, precision: str = "float32") -> None:
        self._model, self._precision = model, precision
        self._acoustic = self.unadapted = in_precision(model.acoustic, precision)
        if model.unadapted is not model.acoustic:
            self.unadapted = in_precision(model.unadapted, precision)

    def __call__(
        self, base: Batch, find_posteriors: Finder, passes: int, find_for_sgmm: Finder | None = None
    ) -> tuple[AdaptedBatch, Outcome]:
        """The scores for the last pass."""
        model, found = self._model, list[Posteriors]()

        def find_and_keep(scores: Scores) -> Posteriors:
            found[:] = [find_posteriors(scores)]
            return found[0]

        batch, outcome = self._adapt_gmm(base, find_and_keep, passes)
        last = with_network(model, with_sgmm(model, batch))
        if last is batch or not (model.subspace and model.subspace.steps):
            return last, outcome
        first = found[0] if found else find_posteriors(batch)
        last, own = adapt_sgmm(model, last, first, find_for_sgmm or find_posteriors, passes)
        return last, outcome.then(own)

    def _adapt_gmm(
        self, base: Batch, find_posteriors: Finder, passes: int
    ) -> tuple[AdaptedBatch, Outcome]:
        """Only a transform of the features gains from several passes."""
        model, adaptation = self._model, self._model.adaptation
        batch = AdaptedBatch.start(model.front_end, base, self.unadapted, Normalization())
        warped = transformed = Outcome()
        if adaptation is None:
            return batch, warped
        options, warping, regression = adaptation.options, adaptation.warping, adaptation.regression
        search = warping if warping is not None and warping.classifier is None else None
        if warping is not None and warping.classifier is not None:
            found = classify_warps(model.front_end, base, warping.classifier, *warping[:2])
            batch, warped = self._warped(batch, found, not adaptation.has_transform)
        if not adaptation.has_transform:
            passes = 1 if search or regression else 0
        for number in range(passes):
            weighting = options.silence_weight, options.min_confidence
            speech = trusted(model, find_posteriors(batch), *weighting)
            if search is not None and number == 0:
                found = search_warps(model.front_end, base, model.acoustic, speech, *search[:2])
                batch, warped = self._warped(batch, found, not adaptation.has_transform)
            if adaptation.has_transform:
                groups = base.grouped(options.by)
                least = options.frames_for(min(FORMS.index(options.form), FULL))
                is_enough = sums_by_speaker(speech, groups.speaker_frames) >= least
                batch = self._switched(batch, is_enough[groups.speakers])
                normalization, transformed = estimate_transforms(batch, speech, adaptation)
                batch = batch.normalized(normalization)
        outcome = warped.then(transformed)
        if regression is None:
            return batch, outcome
        batch, by_class = adapt_by_class(batch, speech, regression, options, self._precision)
        return batch, outcome.then(by_class)

    def _warped(
        self, batch: AdaptedBatch, found: WarpEstimate, is_all: bool
    ) -> tuple[AdaptedBatch, Outcome]:
        """`is_all` says that nothing more will be done to the features."""
        batch = batch.normalized(Normalization(found.warps))
        outcome = outcome_of_warps(found, batch.base)
        return self._switched(batch, found.is_warped) if is_all else batch, outcome

    def _switched(self, batch: AdaptedBatch, is_adapted: np.ndarray) -> AdaptedBatch:
        """Give the utterances that are adapted in full to the model that was trained on such.

        It does badly on anything less. So the others stay with the unadapted model, and their
        smaller transforms aim at that.
        """
        if self._acoustic is self.unadapted:
            return batch
        frames, models = np.repeat(is_adapted, batch.lengths), (self.unadapted, self._acoustic)
        return replace(batch, models=models, owners=frames.astype(int), is_adapted=frames)
