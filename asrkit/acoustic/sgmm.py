"""SGMM systems, and the passes by which they adapt after those of their GMMs."""

import logging
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from asrkit.acoustic.adaptation.estimation import trusted
from asrkit.acoustic.adaptation.outcome import Outcome
from asrkit.acoustic.adaptation.scores import AdaptedBatch
from asrkit.acoustic.gmm import AfterGmms, GmmSystem, TrainableMixtures
from asrkit.acoustic.interface import AcousticModel, FirstPass, Scored
from asrkit.acoustic.packing import pack_gmm, unpack_gmm
from asrkit.devices import to_device, to_host
from asrkit.features.batch import Batch
from asrkit.features.front_end import FrontEnd
from asrkit.gmm.full import FullGmm
from asrkit.io.stored import Arrays, Fields
from asrkit.seam import Posteriors, Scores
from asrkit.sgmm.fmllr import estimate_transforms
from asrkit.sgmm.model import Layout, Parameters, Sgmm
from asrkit.sgmm.scores import SgmmScores
from asrkit.sgmm.speakers import estimate_vectors
from asrkit.transforms.fmllr import apply_transforms

logger = logging.getLogger(__name__)


class SgmmSystem(AfterGmms):
    """An SGMM, and what it does for a new speaker once its GMMs have adapted the features.

    One that was trained on adapted features does worse on others than the unadapted GMM, so
    those stay with that.

    Attributes:
        prior_frames: The weight of the average speaker in each speaker's vector.
        fmllr_frames: The frames that a speaker needs for a transform; None if nobody gets one.
    """

    kind, name = "sgmm", "an SGMM"
    prefers_rescoring = True
    _has_warned = False

    def __init__(
        self, gmms: GmmSystem, sgmm: Sgmm, prior_frames: float, fmllr_frames: float | None = None
    ) -> None:
        super().__init__(gmms)
        self.sgmm, self.prior_frames, self.fmllr_frames = sgmm, prior_frames, fmllr_frames

    def changed(self, **parts: Any) -> "SgmmSystem":
        """A system with other values for some of the constructor's arguments."""
        names = "gmms", "sgmm", "prior_frames", "fmllr_frames"
        return SgmmSystem(**{name: getattr(self, name) for name in names} | parts)

    @property
    def adapts(self) -> bool:
        return self.gmms.adapts or bool(self._steps)

    @property
    def adapts_features(self) -> bool:
        return self.gmms.adapts_features or self.fmllr_frames is not None

    @property
    def _steps(self) -> list[str]:
        dimension = self.sgmm.speaker_dimension
        vectors = [f"speaker vectors of {dimension} dimensions"] if dimension else []
        return vectors + ([] if self.fmllr_frames is None else ["fMLLR against the SGMM"])

    def _warn_of_gmm(self) -> None:
        if not self._has_warned:
            logger.warning(
                "This SGMM was trained on adapted features, and does worse than its GMM on others. "
                "So the GMM scores streams, and speakers who say less than about five seconds."
            )
        self._has_warned = True

    def log_likelihoods(self, normalized: Batch) -> Tensor:
        return self.sgmm.trainable()(self.front_end.finished(normalized).features)

    def lazy_scores(self, normalized: Batch) -> Scores:
        if self.gmms.unadapted is not self.gmms.gmm:
            self._warn_of_gmm()
            return self.gmms.lazy_scores(normalized)
        return SgmmScores.start(self.sgmm, self.front_end.finished(normalized))

    def scores(self, inputs: Batch, first_pass: FirstPass | None = None) -> Scored:
        if first_pass is None:
            return super().scores(inputs)
        found = list[Posteriors]()

        def find_and_keep(scores: Scores) -> Posteriors:
            found[:] = [first_pass.find(scores)]
            return found[0]

        by_gmms, outcome = self.gmms.adapt(inputs, first_pass._replace(find=find_and_keep))
        batch, is_ours = by_gmms, by_gmms.is_adapted | (self.gmms.unadapted is self.gmms.gmm)
        if not is_ours.all():
            self._warn_of_gmm()
        if is_ours.any():
            scores = SgmmScores.start(self.sgmm, inputs.with_features(batch.features))
            owners = np.where(is_ours, len(batch.models), batch.owners)
            batch = replace(batch, last=scores, owners=owners)
            if self._steps:
                first = found[0] if found else first_pass.find(by_gmms)
                batch, own = self._adapt(batch, scores, first, first_pass)
                outcome = outcome.then(own)
        return Scored(batch, outcome, batch.normalization, batch.features)

    def _adapt(
        self, batch: AdaptedBatch, scores: SgmmScores, first: Posteriors, first_pass: FirstPass
    ) -> tuple[AdaptedBatch, Outcome]:
        """The first round has the GMM's posteriors, and each later one the SGMM's own."""
        sgmm, is_ours = self.sgmm, batch.owners == len(batch.models)
        find, outcome, gain = first_pass.rescore or first_pass.find, Outcome(), 0.0
        for number in range(first_pass.rounds + 1):
            heard = find(replace(batch, last=scores)) if number else first
            frames, pdfs, weights = trusted(heard, first_pass.silence_pdfs).entries()
            speech = Posteriors.build(
                frames, pdfs, weights * is_ours[frames], sgmm.num_pdfs, sgmm.device
            )
            if self.fmllr_frames is not None and (number or not sgmm.speaker_dimension):
                found, old = estimate_transforms(scores, speech, self.fmllr_frames), scores.batch
                features = apply_transforms(old.features, found.transforms, old.speaker_frames)
                scores = replace(
                    scores, batch=old.with_features(features), selection=sgmm.select(features)
                )
                left_out = np.flatnonzero(~found.is_transformed).tolist()
                outcome = Outcome(dict.fromkeys(left_out, "no fMLLR for the SGMM"))
                gain += found.gain
            if sgmm.speaker_dimension:
                estimate = estimate_vectors(scores, speech, self.prior_frames)
                scores = replace(scores, vectors=estimate.vectors)
                gain += estimate.gain
        mask = to_device(is_ours[:, None], sgmm.device)
        features = scores.batch.features.where(mask, batch.features)
        outcome = replace(outcome, gain=gain, frames=float(speech.weights.sum()))
        return replace(batch, features=features, last=scores), outcome

    def in_precision(self, precision: str) -> "SgmmSystem":
        return self.changed(gmms=self.gmms.in_precision(precision))

    def describe(self) -> dict[str, str]:
        lines = {"acoustic model": self.sgmm.describe(), **super().describe()}
        steps = [lines["adaptation"]] * self.gmms.adapts + self._steps
        return lines | {"adaptation": ", then ".join(steps) or "none"}

    def sizes(self) -> dict[str, int]:
        sizes = {"gaussians": self.sgmm.num_gaussians, "substates": self.sgmm.num_substates}
        return {"pdfs": self.num_pdfs, **sizes}

    def trainable(self) -> AcousticModel:
        own = cast(SgmmSystem, self.copy())
        return TrainableMixtures(own.front_end, own.sgmm.trainable(), own.retrained).eval()

    def retrained(self, sgmm: Sgmm) -> "SgmmSystem":
        """The system with an SGMM that was trained on unadapted speech, and so scores all."""
        return self.changed(gmms=self.gmms.retrained(self.gmms.unadapted), sgmm=sgmm)

    def pack(self) -> tuple[Fields, Arrays]:
        fields, arrays = self.gmms.pack()
        groups, sizes, selected = self.sgmm.layout
        arrays |= {f"sgmm.{n}": to_host(self.sgmm.get_buffer(n)) for n in Parameters._fields}
        arrays |= {"sgmm.groups": groups, "sgmm.sizes": sizes} | pack_gmm("ubm", self.sgmm.ubm)
        frames = {"prior_frames": self.prior_frames, "fmllr_frames": self.fmllr_frames}
        return fields | {"sgmm": {"selected": selected, **frames}}, arrays

    @classmethod
    def unpack(
        cls, front_end: FrontEnd, num_pdfs: int, fields: Fields, arrays: Arrays
    ) -> "SgmmSystem":
        gmms = GmmSystem.unpack(front_end, num_pdfs, fields, arrays)
        own, ubm = fields["sgmm"], unpack_gmm("ubm", arrays, 1, front_end.dimension)
        groups, sizes = (arrays[f"sgmm.{name}"].astype(np.int64) for name in ("groups", "sizes"))
        layout = Layout(groups, sizes, int(own["selected"]))
        parameters = Parameters(*(torch.tensor(arrays[f"sgmm.{n}"]) for n in Parameters._fields))
        if not (
            isinstance(ubm, FullGmm) and len(groups) == num_pdfs and _fit(ubm, layout, parameters)
        ):
            raise ValueError("the SGMM's parts do not fit together, or the tree and the front end")
        if not 0 <= own["prior_frames"] < np.inf:
            raise ValueError("the SGMM's prior_frames must be 0 or more")
        least = None if own["fmllr_frames"] is None else float(own["fmllr_frames"])
        return cls(gmms, Sgmm(ubm, layout, parameters), float(own["prior_frames"]), least)


def _fit(ubm: FullGmm, layout: Layout, parameters: Parameters) -> bool:
    (groups, sizes, selected), (count, dimension) = layout, ubm.means.shape
    size, extra = parameters.vectors.shape[-1], parameters.speaker_weights.shape[-1]
    shapes = [
        (sizes.sum(), size),
        (sizes[groups].sum(),),
        (count, dimension, size),
        (count, size),
        (count, dimension, extra),
        (count, extra),
        (count, dimension, dimension),
    ]
    return bool(
        groups.ndim == sizes.ndim == 1
        and min(groups.min() + 1, sizes.min(), selected, size) > 0
        and [each.shape for each in parameters] == shapes
        and all(each.isfinite().all() for each in parameters)
        and (parameters.substate_weights > 0).all()
        and (parameters.factors.diagonal(dim1=1, dim2=2) > 0).all()
        and not parameters.factors.triu(1).any()
    )
