"""How often each pronunciation is used, and how often a pause follows it.

Chen, Xu, Wu, Povey and Khudanpur (2015), "Pronunciation and silence probability modeling for ASR",
without its correction for the word that comes next, which would double the decoding graph.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from asrkit.hmm.alignment import phone_segments
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.ragged import gather_rows, offsets_of, ranges, rows_of
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon

_DIGITS = 5  # that are kept of a probability
_LEAST = 0.01  # so that nothing in the lexicon becomes impossible


def count_pronunciations(
    language: Language,
    transitions: TransitionModel,
    alignment: np.ndarray,
    lengths: np.ndarray,
    transcripts: Sequence[np.ndarray],
) -> np.ndarray:
    """[pronunciations, 2]: how often each was said without a pause after it, and with one.

    `transcripts` are the word ids of those utterances of the batch that are aligned.
    """
    table, phones = language.table, language.phones
    segments = phone_segments(transitions, alignment)
    firsts = np.flatnonzero(phones.at_positions("B", "S")[segments.phones])
    lasts = np.flatnonzero(phones.at_positions("E", "S")[segments.phones])
    tokens, rows = gather_rows(table.word_offsets, np.concatenate([np.zeros(0, int), *transcripts]))
    sizes = np.diff(table.phone_offsets)[rows]
    same_size = sizes == (lasts - firsts + 1)[tokens]
    tokens, rows, sizes = tokens[same_size], rows[same_size], sizes[same_size]
    said = segments.phones[ranges(firsts[tokens], sizes)]
    differs = said != table.phones[ranges(table.phone_offsets[rows], sizes)]
    matches = np.bincount(rows_of(sizes), differs, len(rows)) == 0

    opens_utterance = np.isin(segments.starts, offsets_of(lengths))
    is_pause = np.append((segments.phones == phones.optional_silence) & ~opens_utterance, False)
    outcomes = 2 * rows[matches] + is_pause[lasts[tokens[matches]] + 1]
    return np.bincount(outcomes, minlength=2 * len(table.words)).reshape(-1, 2)


def estimate_pronunciations(
    language: Language, counts: np.ndarray, prior: float, pause_prior: float
) -> Language:
    """The priors are in counts: of the present probabilities, and of the share of pauses overall.

    A word's likeliest pronunciation gets 1, so that having several does not count against it.
    """
    table, uses = language.table, counts.sum(1)
    weights = uses + prior * np.exp(table.scores)
    highest = np.maximum.reduceat(weights, table.word_offsets[1:-1])[table.words - 1]
    shares = np.maximum(weights / highest, _LEAST).round(_DIGITS).tolist()
    overall = (counts[:, 1].sum() + language.silence_probability) / (uses.sum() + 1)
    pauses = (counts[:, 1] + pause_prior * overall) / (uses + pause_prior)
    entries = zip(language.lexicon.pronunciations, shares, strict=True)
    return replace(
        language,
        lexicon=Lexicon(entry._replace(probability=share) for entry, share in entries),
        pause_probabilities=pauses.clip(_LEAST, 1 - _LEAST).round(_DIGITS),
    )
