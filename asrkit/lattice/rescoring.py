"""Giving a word lattice the scores of another language model or acoustic model.

Language model rescoring is exact, by the plain expansion in Weng, Stolcke and Sankar, "Efficient
lattice representation and generation", 1998: a state is copied for each history that reaches it.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from asrkit.devices import to_host
from asrkit.errors import require
from asrkit.kernels.jit import kernel
from asrkit.kernels.ragged import ranges, rows_of
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.expansion import Expansion, Histories, follow, split_by_history
from asrkit.lattice.indexing import EMPTY
from asrkit.lattice.lattice import WordLattice
from asrkit.lattice.word_paths import arc_losses
from asrkit.lm.lookup import LmTable, end_score, step
from asrkit.seam import Scores


def rescore_lm(lattice: WordLattice, table: LmTable) -> WordLattice:
    """The same paths with the table's scores as their `lm_scores`.

    The arcs into the last state also get the score of ending, unless the lattice is incomplete.
    Of homophones that tie in the table, the one that was better before stays the best.
    """
    require(
        lattice.words.max(initial=0) < len(table.symbols),
        "the lattice has words that the language model's lexicon lacks. "
        "Read the language model with the lexicon that the lattice was decoded with.",
    )
    expansion, scores = scored_by(table, lattice, lattice.words)
    # A tie goes to a state's first arc. Homophones sound the same, so any LM weight ranks them.
    losses = arc_losses(lattice, Weighting(lm_weight=10.0, word_penalty=0.0))
    order = np.lexsort((losses[expansion.arcs], expansion.sources))
    ranked = expansion._replace(
        destinations=expansion.destinations[order], arcs=expansion.arcs[order]
    )
    return replace(ranked.apply(lattice), lm_scores=scores[order].astype(np.float32))


def scored_by(
    table: LmTable, lattice: WordLattice, words: np.ndarray
) -> tuple[Expansion, np.ndarray]:
    """The lattice with a state for each history of `words` [arcs], and the score of each arc."""
    columns = lattice.arc_offsets, lattice.destinations, words
    fill = partial(_follow_words, *columns, table, lattice.complete)
    return split_by_history(fill, lattice.num_states, lattice.num_arcs, table.start)


def rescore_acoustics(
    lattice: WordLattice, scores: Scores, first_frame: int, pdfs_of_ids: np.ndarray
) -> WordLattice:
    """The same arcs and alignments, with acoustic scores from `first_frame` of a batch on.

    `pdfs_of_ids` is `transitions.pdfs` of the model whose ids the lattice has. For a model with
    another tree, `convert_lattice` comes first.
    """
    frames, alignment = int(lattice.frames[-1]), lattice.alignment
    require(
        len(alignment) or not frames,
        "the lattice has no alignment to rescore. Use one that was decoded with a graph that "
        "asrkit built, and not read from SLF.",
    )
    require(
        alignment.max(initial=0) < len(pdfs_of_ids) and pdfs_of_ids.max() < scores.num_pdfs,
        "the lattice is aligned to another tree than the model's. Convert it to that tree first.",
    )
    require(
        first_frame + frames <= scores.lengths.sum(),
        f"the lattice has {frames} frames, but the features have fewer. "
        "Use the audio and frame rate that it was decoded from.",
    )
    if not frames:
        return replace(lattice, acoustic_scores=np.zeros_like(lattice.acoustic_scores))
    pdfs, lengths = pdfs_of_ids[alignment], np.diff(lattice.alignment_offsets)
    is_needed = np.bincount(pdfs) > 0
    block = scores.block(slice(first_frame, first_frame + frames), np.flatnonzero(is_needed))
    rows, columns = ranges(lattice.frames[lattice.sources], lengths), np.cumsum(is_needed)[pdfs] - 1
    sums = np.bincount(rows_of(lengths), to_host(block)[rows, columns], lattice.num_arcs)
    return replace(lattice, acoustic_scores=sums.astype(np.float32))


@kernel
def _follow_words(
    offsets: np.ndarray,
    destinations: np.ndarray,
    words: np.ndarray,
    table: LmTable,
    complete: bool,
    histories: Histories,
) -> bool:
    last = len(histories.nodes_of_state) - 1
    for state in range(last):
        node = histories.nodes_of_state[state]
        while node != EMPTY:
            for arc in range(offsets[state], offsets[state + 1]):
                score, history = np.float32(0), histories.nodes[node].history
                if words[arc]:
                    score, history = step(table, history, words[arc])
                if destinations[arc] == last and complete:
                    score += end_score(table, history)
                if not follow(histories, node, arc, destinations[arc], history, np.float64(score)):
                    return False
            node = histories.nodes[node].next
    return True
