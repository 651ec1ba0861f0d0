"""GMM systems, the passes by which they adapt, and the base of models that follow those passes."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from torch import Tensor

from asrkit.acoustic.adaptation.estimation import (
    adapt_by_class,
    estimate_transforms,
    outcome_of_warps,
    sums_by_speaker,
    trusted,
)
from asrkit.acoustic.adaptation.methods import Adaptation, pack_adaptation, unpack_adaptation
from asrkit.acoustic.adaptation.outcome import Outcome
from asrkit.acoustic.adaptation.scores import AdaptedBatch, Normalization
from asrkit.acoustic.interface import AcousticModel, FirstPass, Scored
from asrkit.acoustic.packing import pack_gmm, unpack_gmm
from asrkit.devices import to_device, to_host
from asrkit.features.batch import Batch
from asrkit.features.front_end import FrontEnd
from asrkit.gmm.full import FullGmm
from asrkit.gmm.model import Gmm
from asrkit.gmm.precision import in_precision
from asrkit.io.stored import Arrays, Fields
from asrkit.seam import ModelScores, Scores
from asrkit.transforms.fmllr import FORMS, FULL
from asrkit.transforms.vtln import WarpEstimate, classify_warps, search_warps


class GmmSystem(AcousticModel):
    """A GMM, and what it does for a new speaker."""

    kind, name = "gmm", "a GMM"

    def __init__(
        self,
        front_end: FrontEnd,
        gmm: Gmm,
        adaptation: Adaptation | None = None,
        precision: str = "float32",
    ) -> None:
        super().__init__(front_end, gmm.num_pdfs)
        self.gmm, self.adaptation, self.precision = gmm, adaptation, precision

    def changed(self, **parts: Any) -> "GmmSystem":
        """A system with other values for some of the constructor's arguments."""
        names = "front_end", "gmm", "adaptation", "precision"
        return GmmSystem(**{name: getattr(self, name) for name in names} | parts)

    @property
    def unadapted(self) -> Gmm:
        """The GMM for speech that has not been adapted to."""
        return (self.adaptation and self.adaptation.unadapted) or self.gmm

    @property
    def adapts(self) -> bool:
        return self.adaptation is not None

    @property
    def adapts_features(self) -> bool:
        return self.adaptation is not None and self.adaptation.changes_features

    def log_likelihoods(self, normalized: Batch) -> Tensor:
        return self.unadapted.score_by_scatter(self.front_end.finished(normalized).features)

    def lazy_scores(self, normalized: Batch) -> Scores:
        features = self.front_end.finished(normalized).features
        return ModelScores(self._scorers[0], features, normalized.lengths)

    def scores(self, inputs: Batch, first_pass: FirstPass | None = None) -> Scored:
        batch, outcome = self.adapt(inputs, first_pass)
        return Scored(batch, outcome, batch.normalization, batch.features)

    def adapt(self, inputs: Batch, first_pass: FirstPass | None) -> tuple[AdaptedBatch, Outcome]:
        """Warp, transform, and then adapt by class. Only a transform gains from several rounds."""
        front_end, adaptation = self.front_end, self.adaptation
        batch = AdaptedBatch.start(front_end, inputs, self._scorers[0], Normalization())
        warped = transformed = Outcome()
        if adaptation is None or first_pass is None:
            return batch, warped
        options, warping, regression = adaptation.options, adaptation.warping, adaptation.regression
        search = warping if warping is not None and warping.classifier is None else None
        if warping is not None and warping.classifier is not None:
            found = classify_warps(
                front_end, inputs, warping.classifier, warping.by, warping.min_frames
            )
            batch, warped = self._warped(batch, found, adaptation)
        rounds = first_pass.rounds if adaptation.has_transform else int(bool(search or regression))
        for number in range(rounds):
            speech = trusted(
                first_pass.find(batch),
                first_pass.silence_pdfs,
                options.silence_weight,
                options.min_confidence,
            )
            if search is not None and number == 0:
                found = search_warps(
                    front_end, inputs, self.gmm, speech, search.by, search.min_frames
                )
                batch, warped = self._warped(batch, found, adaptation)
            if adaptation.has_transform:
                groups = inputs.grouped(options.by)
                least = options.frames_for(min(FORMS.index(options.form), FULL))
                is_enough = sums_by_speaker(speech, groups.speaker_frames) >= least
                batch = self._switched(batch, is_enough[groups.speakers])
                normalization, transformed = estimate_transforms(batch, speech, adaptation)
                batch = batch.normalized(normalization)
        outcome = warped.then(transformed)
        if regression is None:
            return batch, outcome
        batch, by_class = adapt_by_class(batch, speech, regression, options, self.precision)
        return batch, outcome.then(by_class)

    def _warped(
        self, batch: AdaptedBatch, found: WarpEstimate, adaptation: Adaptation
    ) -> tuple[AdaptedBatch, Outcome]:
        batch = batch.normalized(Normalization(found.warps))
        if not adaptation.has_transform:
            batch = self._switched(batch, found.is_warped)
        return batch, outcome_of_warps(found, batch.base)

    def _switched(self, batch: AdaptedBatch, is_adapted: np.ndarray) -> AdaptedBatch:
        """Give the utterances that are adapted in full to the GMM that was trained on such.

        It does badly on anything less. So the others stay with the unadapted GMM, and their
        smaller transforms aim at that.
        """
        if self.gmm is self.unadapted:
            return batch
        frames = np.repeat(is_adapted, batch.lengths)
        return replace(batch, models=self._scorers, owners=frames.astype(int), is_adapted=frames)

    @cached_property
    def _scorers(self) -> tuple[Gmm, ...]:
        """The unadapted GMM and any other, in the precision that they score in."""
        gmms = dict.fromkeys([self.unadapted, self.gmm])
        return tuple(in_precision(gmm, self.precision) for gmm in gmms)

    def in_precision(self, precision: str) -> "GmmSystem":
        return self.changed(precision=precision)

    def pause_frame(self, pause_pdfs: np.ndarray) -> np.ndarray:
        """The steady frame whose features are nearest to the pause's mean, by least squares."""
        gmm, size = self.unadapted.of_pdfs(pause_pdfs), self.front_end.extractor.dimension
        weights, means, variances = map(to_host, gmm.moments())
        mean = np.average(means, 0, weights)
        deviation = np.sqrt(np.average(variances + (means - mean) ** 2, 0, weights))
        # An utterance of one frame is steady, and the front end is affine: 0 and each axis tell it.
        probes = to_device(np.eye(size + 1, size, -1, np.float32), self.device)
        batch = Batch(probes, np.ones(size + 1, np.int64), np.arange(size + 1))
        images = to_host(self.front_end.finished(batch).features)
        axes, target = (images[1:] - images[0]) / deviation, (mean - images[0]) / deviation
        return np.linalg.lstsq(axes.T, target, rcond=1e-4)[0]

    def describe(self) -> dict[str, str]:
        sizes = f"{self.num_pdfs} pdfs, {self.gmm.num_gaussians} Gaussians"
        adaptation = self.adaptation.describe() if self.adaptation else "none"
        return {"acoustic model": f"{self.gmm.describe()}, {sizes}", "adaptation": adaptation}

    def sizes(self) -> dict[str, int]:
        return {"pdfs": self.num_pdfs, "gaussians": self.gmm.num_gaussians}

    def trainable(self) -> AcousticModel:
        own = cast(GmmSystem, self.copy())
        return TrainableMixtures(own.front_end, own.unadapted.trainable(), own.retrained).eval()

    def retrained(self, gmm: Gmm) -> "GmmSystem":
        """The system with a GMM that was trained on unadapted speech, and scores every pass."""
        adaptation = self.adaptation and replace(self.adaptation, unadapted=None)
        return self.changed(gmm=gmm, adaptation=adaptation)

    def _apply(self, fn: Callable[[Tensor], Tensor], *arguments: Any) -> "GmmSystem":
        """What `to` calls. The adaptation's tensors are no part of the module, and move too."""
        self.__dict__.pop("_scorers", None)
        if (adaptation := self.adaptation) is not None:
            for gmm in adaptation.unadapted, adaptation.warping and adaptation.warping.classifier:
                if gmm is not None:
                    gmm._apply(fn)
            linear = adaptation.linear and adaptation.linear.moved(fn)
            self.adaptation = replace(adaptation, linear=linear)
        return super()._apply(fn, *arguments)

    def pack(self) -> tuple[Fields, Arrays]:
        fields, arrays = pack_adaptation(self.adaptation)
        form = "full_gmm" if isinstance(self.gmm, FullGmm) else "diagonal_gmm"
        return {"acoustic_model": form, **fields}, pack_gmm("gmm", self.gmm) | arrays

    @classmethod
    def unpack(
        cls, front_end: FrontEnd, num_pdfs: int, fields: Fields, arrays: Arrays
    ) -> "GmmSystem":
        gmm = unpack_gmm("gmm", arrays, num_pdfs, front_end.dimension)
        system = cls(front_end, gmm, unpack_adaptation(fields, arrays, gmm))
        if fields["acoustic_model"] != system.pack()[0]["acoustic_model"]:
            raise ValueError(f"its parameters are not those of a {fields['acoustic_model']} model")
        return system


class AfterGmms(AcousticModel):
    """A model that scores the last pass, after GMMs on the same pdfs have adapted the features."""

    def __init__(self, gmms: GmmSystem) -> None:
        super().__init__(gmms.front_end, gmms.num_pdfs)
        self.gmms = gmms

    @property
    def adapts(self) -> bool:
        return self.gmms.adapts

    @property
    def adapts_features(self) -> bool:
        return self.gmms.adapts_features

    def rough_scores(self, inputs: Batch) -> Scores:
        return self.gmms.rough_scores(inputs)

    def pause_frame(self, pause_pdfs: np.ndarray) -> np.ndarray:
        return self.gmms.pause_frame(pause_pdfs)

    def describe(self) -> dict[str, str]:
        adaptation = self.gmms.describe()["adaptation"]
        return {"first passes": self.gmms.gmm.describe(), "adaptation": adaptation}


class TrainableMixtures(AcousticModel):
    """A front end with a trainable GMM or SGMM. `finish` puts those back into their system."""

    def __init__(
        self, front_end: FrontEnd, mixtures: Any, finish: Callable[[Any], AcousticModel]
    ) -> None:
        super().__init__(front_end.requires_grad_(), mixtures.num_pdfs)
        self.mixtures, self._finish = mixtures, finish

    def log_likelihoods(self, normalized: Batch) -> Tensor:
        return self.mixtures(self.front_end.finished(normalized).features)

    def frozen(self) -> AcousticModel:
        return self._finish(self.mixtures.frozen()).copy()
