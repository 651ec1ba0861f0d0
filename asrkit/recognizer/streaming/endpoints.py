"""When an utterance is over, by rules like those of Kaldi's online decoders.

The better the words so far could end a sentence, the shorter the pause that ends it.
"""

import math
from typing import NamedTuple

LONGEST_SECONDS = 30.0  # an utterance is then cut between two words
_LONG_SECONDS, _LONG_PAUSE_SHARE = 15.0, 0.4  # a shorter pause is better than that
_IDLE_SECONDS = 3.0  # of silence alone, after which the search starts afresh
# The most that ending may cost, and by how many times `pause` must then have passed.
_RULES = (2.0, 1), (8.0, 2), (math.inf, 4)
FINISHED_SECONDS = 0.15  # of silence are enough where a grammar allows nothing more


class Progress(NamedTuple):
    seconds: float  # that were searched
    has_speech: bool
    silent_seconds: float  # at the end of the best path
    ending_cost: float
    is_finished: bool = False  # whether the best path has all the words that it may
    is_unheard: bool = False  # whether the pause is being cut out, so that the search lacks it


def is_over(progress: Progress, pause: float) -> bool:
    if not progress.has_speech:
        return progress.silent_seconds >= _IDLE_SECONDS
    # A search that has not heard the pause may still be in the last phone, which costs more.
    most, _ = _RULES[progress.is_unheard]
    if progress.is_finished and progress.ending_cost <= most and math.isfinite(pause):
        pause = min(pause, FINISHED_SECONDS)
    elif progress.seconds >= _LONG_SECONDS:
        pause *= _LONG_PAUSE_SHARE
    return any(
        progress.ending_cost <= cost and progress.silent_seconds >= factor * pause
        for cost, factor in _RULES
    )
