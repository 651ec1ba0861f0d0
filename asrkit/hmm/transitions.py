"""Transition ids and their probabilities.

A *transition state* is a (phone, HMM state, pdf). Each of its arcs has a *transition id*, counted
from 1 in Kaldi's order. An id names a pdf, a phone and a trainable probability at once, so a
sequence of them is a whole alignment.
"""

import copy
from collections.abc import Sequence

import numpy as np

from asrkit.hmm.topology import Topology, entry_probabilities
from asrkit.kernels.ragged import gather_rows, offsets_of, places_of, rows_of
from asrkit.tree.tree import Tree

_PROBABILITY_FLOOR = 0.01
_MIN_STATE_FRAMES = 5


class TransitionModel:
    """The HMMs of a system: its topologies, its tree and the transitions that follow from them.

    Attributes:
        num_hmm_states: For each phone id.
        first_ids: The ids of transition state s are `first_ids[s]:first_ids[s + 1]`.
        states, phones, hmm_states, pdf_classes, pdfs, destinations, is_loop, is_exit,
        log_probabilities: Indexed by transition id. Entry 0 is a placeholder.
        is_entry: For each transition id, whether a phone begins in its state.
        begins_phone: For each transition id, whether it is only ever a phone's first frame.
        loops: For each transition id, the id of its state's self-loop, or 0.
    """

    def __init__(
        self,
        topologies: Sequence[Topology],
        tree: Tree,
        log_probabilities: np.ndarray | None = None,
    ) -> None:
        self.topologies, self.tree, self.num_pdfs = list(topologies), tree, tree.num_pdfs
        self.num_hmm_states = np.array([len(topology) for topology in topologies])
        # A slot is one state of one phone's topology.
        slots = [state for topology in topologies for state in topology]
        self._slot_offsets = offsets_of(self.num_hmm_states)
        self._slot_classes = np.array([slot.pdf_class for slot in slots])
        slot_phones = rows_of(self.num_hmm_states)
        slot_arcs = offsets_of(np.array([len(slot.transitions) for slot in slots]))
        arcs = np.array([arc for slot in slots for arc in slot.transitions])

        state_slots, state_pdfs = tree.possible_pdfs(slot_phones, self._slot_classes).T
        self._state_keys = state_slots * self.num_pdfs + state_pdfs
        states, id_arcs = gather_rows(slot_arcs, state_slots)
        self.first_ids = 1 + offsets_of(np.bincount(states))
        id_slots = state_slots[states]
        self.states = _by_id(states)
        self.phones = _by_id(slot_phones[id_slots])
        self.hmm_states = _by_id(id_slots - self._slot_offsets[slot_phones[id_slots]])
        self.pdf_classes = _by_id(self._slot_classes[id_slots])
        self.pdfs = _by_id(state_pdfs[states])
        self.destinations = _by_id(arcs[id_arcs, 0].astype(np.int64))
        self.is_loop = _by_id((self.destinations == self.hmm_states)[1:])
        self.is_exit = _by_id((self.destinations == self.num_hmm_states[self.phones])[1:])
        entries = np.concatenate([entry_probabilities(each) for each in topologies])[id_slots]
        self.is_entry = _by_id(entries > 0)
        self.begins_phone = self.is_entry & ~self.is_loop
        self._entry_scores = _by_id(np.log(np.where(entries > 0, entries, 1)))
        self._is_fixed = np.array([slot.is_fixed for slot in slots])[id_slots]
        state_loops = np.zeros(len(state_slots), np.int64)
        state_loops[self.states[self.is_loop]] = np.flatnonzero(self.is_loop)
        self.loops = _by_id(state_loops[states])
        if log_probabilities is None:
            log_probabilities = _by_id(np.log(arcs[id_arcs, 1]))
        elif log_probabilities.shape != self.pdfs.shape:
            raise ValueError("the transition probabilities do not fit the tree and topologies")
        self.log_probabilities = log_probabilities

    @property
    def num_ids(self) -> int:
        return len(self.pdfs) - 1

    def find_states(self, windows: np.ndarray, hmm_states: np.ndarray) -> np.ndarray:
        """The transition state of each context window [n, width] and HMM state [n]."""
        slots = self._slot_offsets[windows[:, self.tree.centre]] + hmm_states
        pdfs = self.tree.pdfs(windows, self._slot_classes[slots])
        return np.searchsorted(self._state_keys, slots * self.num_pdfs + pdfs)

    def states_of_windows(self, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every state of each window's HMM, as (the window's index, the transition state)."""
        counts = self.num_hmm_states[windows[:, self.tree.centre]]
        owners = rows_of(counts)
        return owners, self.find_states(windows[owners], places_of(counts))

    def pdfs_of_phones(self, mask: np.ndarray) -> np.ndarray:
        return np.unique(self.pdfs[1:][mask[self.phones[1:]]])

    def leaving_scores(self) -> np.ndarray:
        """For each id, the log probability that its state does not loop."""
        return np.log1p(-np.exp(self.log_probabilities[self.loops]) * (self.loops > 0))

    def choice_scores(self) -> np.ndarray:
        """For each id that is not a loop, its log probability given that the state is left.

        Those that begin a phone also have the log probability of its beginning in their state.
        """
        choices = self.log_probabilities - self.leaving_scores() + self._entry_scores
        return np.where(self.is_loop, 0.0, choices)

    def scores(self, loop_scale: float) -> np.ndarray:
        """float32 score of each id, with the choice between looping and leaving scaled."""
        durations = np.where(self.is_loop, self.log_probabilities, self.leaving_scores())
        return (self.choice_scores() + loop_scale * durations).astype(np.float32)

    def updated(self, counts: np.ndarray) -> "TransitionModel":
        """The maximum-likelihood probabilities, floored, from how often each id was taken."""
        states = self.states[1:]
        totals = np.bincount(states, counts[1:])[states]
        shares = np.maximum(counts[1:] / np.maximum(totals, 1), _PROBABILITY_FLOOR)
        estimates = np.log(shares / np.bincount(states, shares)[states])
        is_trained = (totals >= _MIN_STATE_FRAMES) & ~self._is_fixed
        chosen = np.where(is_trained, estimates, self.log_probabilities[1:])
        result = copy.copy(self)
        result.log_probabilities = _by_id(chosen)
        return result


def _by_id(values: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros(1, values.dtype), values])
