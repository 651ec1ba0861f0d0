"""The numerators: the paths that count as right, by a transcript or near an alignment."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.kernels.ragged import offsets_of, rows_of
from asrkit.sequence.lattice_free.phone_graph import PhoneGraph, PhoneSequences

_SIZE_STEP = 8  # phones, so that few ladders are ever built


class Numerators(NamedTuple):
    """A graph for each utterance of a batch. Its labels are `pdf + 1`, unless there are `pdfs`.

    Attributes:
        pdfs: [frames, labels], the pdf that each label stands for at each frame.
        offsets: [frames, labels], added to that pdf's score.
    """

    graphs: Sequence[Graph]
    pdfs: np.ndarray | None = None
    offsets: np.ndarray | None = None


class TimedPhones:
    """The phones of aligned utterances, from which any stretch gets its numerator.

    A phone may be anywhere within `tolerance` of its place. Frames are those of the alignment,
    counted through all the utterances. The paths are paths of `graph`, and have its weights.
    """

    def __init__(
        self, graph: PhoneGraph, sequences: PhoneSequences, frames: np.ndarray, tolerance: int
    ) -> None:
        """`frames` has the length of each phone."""
        steps = graph.steps(sequences)
        self._edges, self._tolerance = offsets_of(frames), tolerance
        self._firsts = offsets_of(sequences.lengths)
        # Each has a column for entering the phone, and one for staying in it.
        self._pdfs = np.column_stack([graph.entry_pdfs, graph.loop_pdfs])[steps.destinations]
        self._scores = np.log(np.column_stack([steps.probabilities, np.ones(len(frames))]))
        self._initial = np.log(graph.initial[np.column_stack(steps[:2])])

    def numerators(
        self, utterances: np.ndarray, places: np.ndarray, lengths: np.ndarray
    ) -> Numerators:
        """The numerators of stretches of those utterances, which have `lengths` frames of scores.

        `places` has, for each such frame, where it lies in its utterance's alignment.
        """
        owners, starts = rows_of(lengths), offsets_of(lengths)[:-1]
        first, end = self._firsts[utterances][owners], self._firsts[utterances + 1][owners]
        earliest, latest = (
            (self._edges.searchsorted(self._edges[first] + places + shift, "right") - 1).clip(
                first, end - 1
            )
            for shift in (-self._tolerance, self._tolerance)
        )
        lowest = earliest[starts][owners]
        size = (int((latest - lowest).max()) // _SIZE_STEP + 1) * _SIZE_STEP
        phones = lowest[:, None] + np.arange(size)
        is_near = (earliest[:, None] <= phones) & (phones <= latest[:, None])
        phones = np.minimum(phones, len(self._pdfs) - 1)
        offsets = np.where(is_near[:, :, None], self._scores[phones], -np.inf)
        offsets[starts] += self._initial[phones[starts]]
        return Numerators(
            [_ladder(size)] * len(lengths),
            self._pdfs[phones].reshape(len(phones), -1),
            offsets.reshape(len(phones), -1).astype(np.float32),
        )


@cache
def _ladder(size: int) -> Graph:
    """That many phones in a row, begun and ended anywhere. Each has two labels of its own."""
    states = np.arange(1, size + 1)
    entering, staying = 2 * states - 1, 2 * states
    return Graph.build(
        Arcs(0, states, entering),
        Arcs(0, states, staying),
        Arcs(states[:-1], states[1:], entering[1:]),
        Arcs(states, states, staying),
        Arcs(states, 0, FINAL),
    )
