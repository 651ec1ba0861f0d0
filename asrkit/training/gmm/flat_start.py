"""The first model, from transcripts alone."""

import numpy as np
import torch

from asrkit.acoustic.gmm import GmmSystem
from asrkit.features.front_end import FrontEnd
from asrkit.gmm.config import UpdateOptions
from asrkit.gmm.update import single_gaussians
from asrkit.hmm.config import HmmConfig
from asrkit.hmm.topology import count_pdf_classes, fewest_frames
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.ragged import gather_rows, offsets_of, ranges, rows_of
from asrkit.lang.language import Language
from asrkit.model.model import Model
from asrkit.training.shards import Shard, sum_over
from asrkit.tree.plan import monophone_tree
from asrkit.tree.statistics import TreeStats, sum_by_group


def flat_start(
    shards: list[Shard],
    front_end: FrontEnd,
    language: Language,
    hmm: HmmConfig,
    options: UpdateOptions,
    device: torch.device,
) -> Model:
    """Monophones with one Gaussian a state, from each utterance divided evenly among its states."""
    topologies = hmm.topologies_of(language.phones)
    tree = monophone_tree(language.phones, count_pdf_classes(topologies), hmm.share_variants)
    transitions = TransitionModel(topologies, tree)

    def gather(shard: Shard) -> np.ndarray:
        frames, pdfs = _even_segmentation(shard, language, transitions)
        stats = TreeStats.gather(shard.features(front_end), frames, pdfs[:, None])
        return sum_by_group(stats.moments, stats.events[:, 0], tree.num_pdfs)

    moments = torch.from_numpy(sum_over(shards, gather)).to(device)
    gmms = GmmSystem(front_end, single_gaussians(moments, options))
    return Model(gmms, language, transitions, hmm.self_loop_scale)


def _even_segmentation(
    shard: Shard, language: Language, transitions: TransitionModel
) -> tuple[np.ndarray, np.ndarray]:
    """Frames and their pdfs, for first pronunciations with a pause at both ends.

    An utterance that fits only by skipping states of its speech skips them evenly.
    """
    usable = [index for index, words in enumerate(shard.transcripts) if words is not None]
    sequences = [_plainest_phones(w, language) for w in shard.transcripts if w is not None]
    phones = np.concatenate([np.zeros(0, int), *sequences])
    owners, states = transitions.states_of_windows(phones[:, None])
    utterances = rows_of(np.array([len(sequence) for sequence in sequences], int))
    num_states, lengths = np.bincount(utterances[owners]), shard.lengths[usable]
    shortest = list(map(fewest_frames, transitions.topologies))
    needs = np.where(language.phones.is_silence, transitions.num_hmm_states, shortest)
    needed = np.bincount(utterances, needs[phones])
    lengths = np.where(needed <= lengths, lengths, 0)  # too many words for the audio
    rows, times = rows_of(lengths), ranges(np.zeros_like(lengths), lengths)
    chosen = offsets_of(num_states)[rows] + times * num_states[rows] // lengths[rows]
    frames = offsets_of(shard.lengths)[usable][rows] + times
    return frames, transitions.pdfs[transitions.first_ids[states[chosen]]]


def _plainest_phones(words: np.ndarray, language: Language) -> np.ndarray:
    table, pause = language.table, [language.phones.optional_silence]
    _, positions = gather_rows(table.phone_offsets, table.word_offsets[words])
    return np.concatenate([pause, table.phones[positions], pause])
