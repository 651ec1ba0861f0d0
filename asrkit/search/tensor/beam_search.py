"""The search of one batch: scoring it in blocks, and bringing what survives to the host."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch

from asrkit.devices import to_device, to_host
from asrkit.kernels.ragged import offsets_of, ranges
from asrkit.seam import Scores
from asrkit.search.tensor.trellis import CHUNK, WINDOW, Acoustics, Search

BLOCK_FRAMES = 32 * CHUNK  # of each utterance, scored at once
_LEAST_LINKS_AT_ONCE = 1 << 18  # copied to the host

LINK = np.dtype(
    [
        *((name, "i4") for name in ("frame", "source", "target", "arc")),
        *((name, "f4") for name in ("slack", "acoustic")),
    ]
)


class Steps(Protocol):
    """The work on a chunk of frames: `TensorSteps`, or `FusedSteps`."""

    def advance(self, acoustics: Acoustics, start: int) -> None: ...

    def prune(self, start: int) -> None: ...


class Survivors(NamedTuple):
    """What is left of one utterance's search: a little more than its lattice."""

    chunks: list[np.ndarray]  # of LINK, in the order of time
    states: np.ndarray  # of the last tokens
    scores: np.ndarray


def search_batch(
    search: Search, make_steps: Callable[[Search], Steps], scores: Scores, starts: np.ndarray
) -> list[Survivors | None]:
    """For the lanes that begin at those frames of `scores`. None where one ran out of room."""
    steps, longest = make_steps(search), int(search.lengths[0])
    chunks: list[list[np.ndarray]] = [[] for _ in search.lengths]
    acoustics = None
    for start in range(0, longest + CHUNK, CHUNK):
        if start < longest:
            if start % BLOCK_FRAMES == 0:
                acoustics = None  # freed before the next is made
                acoustics = _score(search, scores, starts, start)
            assert acoustics is not None
            steps.advance(acoustics, start)
        if start > 0:
            steps.prune(start - CHUNK)
            _fetch_links(search, start - CHUNK, chunks)
    states, totals, counts = search.trellis.tokens
    columns = search.trellis.has_overflowed, counts, states, totals.view(torch.int32)
    endings = to_host(torch.column_stack(columns))
    survivors: list[Survivors | None] = []
    for own, (has_overflowed, count), ending in zip(
        chunks, endings[:, :2], endings[:, 2:], strict=True
    ):
        last = ending.reshape(2, -1)[:, :count]
        survivors.append(
            None if has_overflowed else Survivors(own, last[0], last[1].view(np.float32))
        )
    return survivors


def _score(search: Search, scores: Scores, starts: np.ndarray, start: int) -> Acoustics:
    lanes = search.running(start)
    counts = np.minimum(search.lengths[:lanes] - start, BLOCK_FRAMES)
    matrix = scores.block(ranges(starts[:lanes] + start, counts)).float().contiguous()
    rows = (offsets_of(counts)[:-1] - start).astype(np.int32)
    return Acoustics(matrix, to_device(rows, matrix.device))


def _fetch_links(search: Search, start: int, chunks: list[list[np.ndarray]]) -> None:
    """Append each lane's marked links of the chunk at `start`, and clear the marks."""
    links, width, lanes = search.trellis.links, search.room.links, search.running(start)
    marks = search.trellis.is_kept[:lanes].view(-1)
    # Two frames' worth take no more memory than the temporaries of one frame, which are gone now.
    for found in marks.nonzero()[:, 0].split(max(2 * lanes * width, _LEAST_LINKS_AT_ONCE)):
        marks.index_fill_(0, found, False)
        rows = found.div(width, rounding_mode="floor")  # CHUNK for each lane
        skipped = rows - rows % CHUNK + start % WINDOW  # the other half of the window
        cells = found + skipped * width
        columns = (column.view(-1).index_select(0, cells) for column in links[:-1])
        packed = torch.stack([rows.int(), *(each.view(torch.int32) for each in columns)], dim=1)
        fetched = to_host(packed).view(LINK)[:, 0]
        cuts = fetched["frame"].searchsorted(CHUNK * np.arange(lanes + 1, dtype=np.int32)).tolist()
        fetched["frame"] = fetched["frame"] % CHUNK + start
        for lane in range(lanes):
            chunks[lane].append(fetched[cuts[lane] : cuts[lane + 1]])
