"""The sets of phones that a tree may ask about, found by clustering the phones."""

import numpy as np

from asrkit.lang.phones import POSITIONS, PhoneSet
from asrkit.tree.clustering import GaussianFit, merges
from asrkit.tree.statistics import TreeStats, sum_by_group


def cluster_questions(stats: TreeStats, phones: PhoneSet, centre: int) -> np.ndarray:
    """bool [questions, phone ids]: every cluster that arises, each word position, and silence.

    A neighbour is heard through its nearest state, so phones are clustered three times: by their
    first, their middle and their last states.
    """
    fit, count = GaussianFit.for_data(stats.moments), len(phones.names)
    families, classes = phones.families[stats.events[:, centre]], stats.events[:, -1]
    last = np.zeros(count, np.int64)
    np.maximum.at(last, families, classes)
    clusters = list(np.eye(count, dtype=bool))
    for wanted in (np.zeros_like(last), last // 2, last):
        chosen = classes == wanted[families]
        members = np.eye(count, dtype=bool)
        for kept, absorbed, _ in merges(
            sum_by_group(stats.moments[chosen], families[chosen], count), fit
        ):
            members[kept] |= members[absorbed]
            clusters.append(members[kept].copy())
    positions = [phones.at_positions(position) for position in POSITIONS]
    edges = [phones.at_positions("B", "S"), phones.at_positions("E", "S")]
    questions = np.vstack(
        [np.array(clusters)[:, phones.families], *positions, *edges, phones.is_silence]
    )
    # The edge of an utterance is rare as a context, and sounds like a pause.
    questions[:, 0] = questions[:, phones.optional_silence]
    return np.unique(questions, axis=0)
