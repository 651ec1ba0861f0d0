"""Batches of utterances that fit a memory budget, for engines that search many at once."""

import logging
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import torch

from asrkit.devices import free_memory
from asrkit.errors import AsrkitError
from asrkit.kernels.ragged import group_rows
from asrkit.ranks.world import world

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

_SHARE_OF_FREE = 0.5  # the rest is for scoring, for the next batch's features, and for fragments
_MOST_ON_A_CPU = 4000 << 20  # larger batches gain nothing there


def memory_budget(memory_mb: int, device: torch.device) -> int:
    """The bytes for one batch: a share of what is free now, and at most `memory_mb` unless 0."""
    here = world()
    sharers = here.gpu_sharers if device.type == "cuda" else here.local_size
    budget = int(_SHARE_OF_FREE * free_memory(device)) // sharers
    if memory_mb:
        return min(budget, memory_mb << 20)
    return budget if device.type == "cuda" else min(budget, _MOST_ON_A_CPU)


def in_batches(
    work: Callable[[np.ndarray], Result], lengths: np.ndarray, costs: np.ndarray, budget: int
) -> Iterator[tuple[np.ndarray, Result]]:
    """Call `work` with indices into `lengths`, longest first, whose costs sum to at most `budget`.

    A batch takes as many steps as its longest utterance, so like lengths go together. A batch that
    runs out of memory is halved, and so is the budget from then on.
    """
    waiting = np.argsort(-lengths, kind="stable")
    while len(waiting):
        batch = waiting[next(group_rows(costs[waiting], budget))]
        try:
            result = work(batch)
        except (RuntimeError, MemoryError) as error:
            if not _is_out_of_memory(error):
                raise
        else:
            waiting = waiting[len(batch) :]
            yield batch, result
            continue
        # Only out here has the traceback let go of the failed batch's tensors.
        torch.cuda.empty_cache()
        if len(batch) == 1:
            raise AsrkitError(
                f"an utterance of {lengths[batch[0]]} frames does not fit in the device's memory. "
                "Cut it shorter, lower search.max_active, or use search.backend=native."
            )
        budget = int(costs[batch].sum()) // 2
        logger.warning("out of memory on %d utterances; going on with half as many", len(batch))


def _is_out_of_memory(error: Exception) -> bool:
    """torch and k2 both raise a plain RuntimeError in some versions."""
    signs = "out of memory", "can't allocate memory", "bad_alloc"
    return isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs)
