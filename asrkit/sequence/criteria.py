"""MMI, boosted MMI, MPE and sMBR, each as its derivative by the log-likelihoods.

Veselý, Ghoshal, Burget and Povey, "Sequence-discriminative training of deep neural networks", 2013.
A path's accuracy counts its frames of speech that have the reference's phone (MPE) or pdf (sMBR).
Its errors, which boosting rewards, are those of another phone. Silence is neither right nor wrong.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import block_size, to_device, to_host
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import group_rows, offsets_of
from asrkit.lang.phones import PhoneSet
from asrkit.lattice.posteriors import NEGLIGIBLE_POSTERIOR
from asrkit.seam import Posteriors, Scores
from asrkit.search.engine import Engine
from asrkit.search.rescoring import FramePairs
from asrkit.sequence.config import CriterionConfig
from asrkit.sequence.denominator import Denominator

_BLOCK_FRAMES = 500  # whose lattices are summed at once
_ALL_BUT_ABSENT = 1e-6  # as the posterior of the reference's pdf


class Objective(NamedTuple):
    """A criterion's value, and in `weights` its derivatives by the scaled log-likelihoods."""

    frames: np.ndarray
    pdfs: np.ndarray
    weights: np.ndarray
    objective: float  # summed over utterances
    scored_frames: int
    dropped_frames: int

    def posteriors(self, sign: int, scores: Scores, confidences: np.ndarray) -> Posteriors:
        """The numerator's for a `sign` of 1, and the denominator's for -1, less what they share."""
        weights = (sign * self.weights).clip(min=0) * confidences[self.frames]
        return Posteriors.build(self.frames, self.pdfs, weights, scores.num_pdfs, scores.device)


class _Scored(NamedTuple):
    """One utterance's arcs under the model. Acoustic scores are relative to the reference's."""

    start: int  # its first frame in the batch
    denominator: Denominator
    pairs: FramePairs
    places: Tensor  # [arcs], of each one's pair; past the last for an arc that takes no frame
    reference: np.ndarray  # [frames], the same
    scores: Tensor  # [arcs]
    accuracies: Tensor  # [arcs]


class Criterion:
    """One of the criteria, for the HMMs of one model."""

    def __init__(
        self,
        config: CriterionConfig,
        transitions: TransitionModel,
        phones: PhoneSet,
        engine: Engine,
        least_weight: float = NEGLIGIBLE_POSTERIOR,
    ) -> None:
        """Derivatives below `least_weight` are left out, which saves time on statistics."""
        self._least_weight = least_weight
        self._config, self._engine, self._pdfs = config, engine, transitions.pdfs
        self.acoustic_scale = config.acoustic_scale
        self._phones = phones.families[transitions.phones]
        self._is_speech = ~phones.is_silence[transitions.phones] & (transitions.phones > 0)

    def __call__(self, scores: Scores, find: Callable[[int], Denominator | None]) -> Objective:
        """`find` gives the denominator of the batch's utterance with that index, if it has one."""
        offsets = offsets_of(scores.lengths).tolist()

        def evaluate(run: slice) -> list[Objective]:
            found = ((slice(*offsets[i : i + 2]), find(i)) for i in range(run.start, run.stop))
            scored = [self._score(each, scores, frames) for frames, each in found if each]
            return self._evaluate(scored) if scored else []

        runs = group_rows(scores.lengths, block_size(_BLOCK_FRAMES, scores.device))
        nothing = Objective(np.zeros(0, int), np.zeros(0, int), np.zeros(0, np.float32), 0.0, 0, 0)
        parts = (each for part in ordered_map(evaluate, runs) for each in part)
        frames, pdfs, weights, objectives, counts, dropped = zip(nothing, *parts, strict=True)
        arrays = np.concatenate(frames), np.concatenate(pdfs), np.concatenate(weights)
        return Objective(*arrays, sum(objectives), sum(counts), sum(dropped))

    def _score(self, denominator: Denominator, scores: Scores, utterance: slice) -> _Scored:
        (graph, state_frames, alignment, _), config = denominator, self._config
        ids, times = graph.labels.clip(min=0), np.arange(len(alignment))
        frames, emitting = state_frames[graph.sources].clip(max=times[-1]), np.flatnonzero(ids)
        pairs, found = FramePairs.among(
            np.append(times, frames[emitting]), self._pdfs[np.append(alignment, ids[emitting])]
        )
        reference, places = found[: len(times)], np.full(len(ids), len(pairs.pdfs))
        places[emitting] = found[len(times) :]
        is_speech, said = self._is_speech[ids], alignment[frames]
        is_right = self._phones[ids] == self._phones[said]
        boosted = graph.scores + (config.boost if config.name == "mmi" else 0.0) * (
            is_speech & ~is_right
        )
        if config.name == "smbr":
            is_right = self._pdfs[ids] == self._pdfs[said]
        arrays = reference[pairs.frames], places, boosted, is_speech & is_right
        of_reference, of_arcs, own, accuracies = (to_device(each, scores.device) for each in arrays)
        acoustic = pairs.scores(scores, utterance).double()
        acoustic = torch.nn.functional.pad(acoustic - acoustic[of_reference], (0, 1))
        total = own + config.acoustic_scale * acoustic[of_arcs]
        return _Scored(utterance.start, denominator, pairs, of_arcs, reference, total, accuracies)

    def _evaluate(self, scored: list[_Scored]) -> list[Objective]:
        graphs, is_mmi = [each.denominator.graph for each in scored], self._config.name == "mmi"
        rewards = None if is_mmi else torch.cat([each.accuracies for each in scored]).double()
        scores = torch.cat([each.scores for each in scored])
        derivatives, totals = self._engine.sum_paths(graphs, scores, rewards)
        parts = derivatives.split([graph.num_arcs for graph in graphs])
        return list(map(self._by_pair, scored, parts, totals.tolist()))

    def _by_pair(self, scored: _Scored, derivatives: Tensor, total: float) -> Objective:
        (frames, pdfs), reference = scored.pairs, scored.reference
        sums = derivatives.new_zeros(len(pdfs) + 1).index_add_(0, scored.places, derivatives)
        weights, is_dropped = to_host(sums)[:-1], np.zeros(len(reference), bool)
        if self._config.name == "mmi":
            is_dropped = (weights[reference] < _ALL_BUT_ABSENT) & self._config.drop_frames
            weights, total = -weights, scored.denominator.reference_score - total
            weights[reference] += 1
        kept = (np.abs(weights) >= self._least_weight) & ~is_dropped[frames]
        arrays = scored.start + frames[kept], pdfs[kept], weights[kept].astype(np.float32)
        return Objective(*arrays, total, len(reference), int(is_dropped.sum()))
