"""Scoring stored lattices with another acoustic model, adapted by their own posteriors."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from asrkit.acoustic.adaptation.outcome import Outcome
from asrkit.acoustic.interface import FirstPass
from asrkit.errors import require, some_of
from asrkit.features.batch import Batch
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.ragged import offsets_of
from asrkit.lang.phones import PhoneSet
from asrkit.lattice.confidence import arc_posteriors, frame_posteriors
from asrkit.lattice.conversion import convert_lattice
from asrkit.lattice.header import LatticeHeader, TransitionTable
from asrkit.lattice.rescoring import rescore_acoustics
from asrkit.lattice.word_lattice import WordLattice
from asrkit.model.model import Model
from asrkit.seam import Posteriors, Scores

_Lattices = Mapping[int, WordLattice]  # by their utterance's place in a batch


class AcousticRescorer:
    """A model that scores the lattices of any other with its phones. Threads may share it.

    Attributes:
        header: That of the rescored lattices, which are aligned to the new model's tree.
    """

    def __init__(self, header: LatticeHeader, model: Model, rounds: int) -> None:
        frame_seconds, transitions = model.acoustic.frame_seconds, model.transitions
        require(
            math.isclose(frame_seconds, header.frame_seconds),
            f"the model's frames last {frame_seconds:g} s, and the lattices' "
            f"{header.frame_seconds:g} s. Decode with the model instead.",
        )
        phones, table = model.language.phones, TransitionTable.of(transitions)
        self.header, self._model = replace(header, phones=phones, transitions=table), model
        self._ids, self._rounds = _matching_ids(header, self.header), rounds
        # With its probabilities untrained, converting leaves the old transition scores alone.
        self._untrained = TransitionModel(transitions.topologies, transitions.tree)

    def convert(self, lattice: WordLattice) -> WordLattice:
        """The same paths in the new model's transition ids."""
        require(
            len(lattice.alignment) == lattice.alignment_offsets[-1] and lattice.alignment.all(),
            "the lattice is not aligned throughout. Rescore each system before joining them.",
        )
        lattice = replace(lattice, alignment=self._ids[lattice.alignment])
        return convert_lattice(lattice, self._untrained, self._untrained, self._model.loop_scale)

    def rescore(self, inputs: Batch, lattices: _Lattices) -> tuple[_Lattices, Outcome]:
        """New acoustic scores for lattices that have been through `convert`."""
        model, is_first = self._model, True

        def posteriors(scores: Scores) -> Posteriors:
            nonlocal is_first  # when the lattices' own scores are better than unadapted ones
            scored, is_first = lattices if is_first else self._scored(lattices, scores), False
            return self._posteriors(scored, scores)

        scored = model.acoustic.scores(
            inputs, FirstPass(posteriors, model.silence_pdfs, self._rounds)
        )
        return self._scored(lattices, scored.scores), scored.outcome

    def _scored(self, lattices: _Lattices, scores: Scores) -> _Lattices:
        starts, pdfs = offsets_of(scores.lengths).tolist(), self._model.transitions.pdfs
        return {i: rescore_acoustics(each, scores, starts[i], pdfs) for i, each in lattices.items()}

    def _posteriors(self, lattices: _Lattices, scores: Scores) -> Posteriors:
        starts, parts = offsets_of(scores.lengths), []
        for index, lattice in lattices.items():
            weights = arc_posteriors(lattice, self.header.weighting)
            found = frame_posteriors(lattice, weights, self._model.transitions.pdfs)
            parts.append(found._replace(frames=found.frames + starts[index]))
        frames, pdfs, weights = map(np.concatenate, zip(*parts, strict=True))
        return Posteriors.build(frames, pdfs, weights, scores.num_pdfs, scores.device)


def _matching_ids(old: LatticeHeader, new: LatticeHeader) -> np.ndarray:
    """For each old transition id, a new one of the same arc of the same phone, in any context."""
    require(old.phones.phones, "the lattices have no alignments, as SLF holds none. Use --lm only.")
    arcs = _hmm_arcs(old.phones, old.transitions)
    ids = {arc: index for index, arc in enumerate(_hmm_arcs(new.phones, new.transitions), 1)}
    used = set(old.phones.phones)
    different = set(arcs) ^ {arc for arc in ids if arc[0] in used}
    require(
        not different,
        "the model lacks these phones of the lattices, or gives them other topologies: "
        f"{some_of(sorted({name for (name, _), _, _ in different}))}. Decode with it instead.",
    )
    return np.array([0, *map(ids.get, arcs)], np.int32)


def _hmm_arcs(phones: PhoneSet, table: TransitionTable) -> list[tuple[tuple[str, str], int, int]]:
    rows = np.column_stack([table.phones, table.hmm_states, table.destinations])[1:].tolist()
    return [(phones.phones[phone - 1], state, destination) for phone, state, destination in rows]
