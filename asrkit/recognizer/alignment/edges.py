"""The edges of words and phones by a GMM, for a model whose own are coarse.

The GMM places them better where it is right, and loses its way more often.
"""

import numpy as np

from asrkit.recognizer.alignment.forced import Timing

_STRAY_FRAMES = 25  # of an edge of a word


def reconciled(coarse: Timing, fine: Timing) -> Timing:
    """`fine`, but for the runs of words that stray. Those keep their coarse times, made to fit."""
    strays = (abs(fine.words - coarse.words) > _STRAY_FRAMES).all(1)
    if not strays.any():
        return fine
    words = np.where(strays[:, None], coarse.words, fine.words).astype(float)
    owners = [x.words[:, 0].searchsorted(x.phones[:, 0], "right") - 1 for x in (coarse, fine)]
    kept = [strays[owners[0]], ~strays[owners[1]]]
    phones = coarse.phones.astype(float)
    for first, end in np.flatnonzero(np.diff(strays, prepend=False, append=False)).reshape(-1, 2):
        before = words[first - 1, 1] if first else 0.0
        after = words[end, 0] if end < len(words) else np.inf
        own = words[first, 0], words[end - 1, 1]
        room = max(own[0], before), min(own[1], after)
        if room[1] - room[0] < (own[1] - own[0]) / 2:  # its neighbours do not agree to it
            room = fine.words[first, 0], fine.words[end - 1, 1]
        is_inside = (first <= owners[0]) & (owners[0] < end)
        words[first:end] = np.interp(words[first:end], own, room)
        phones[is_inside] = np.interp(phones[is_inside], own, room)
    phones = np.vstack([phones[kept[0]], fine.phones[kept[1]]])
    ids = np.append(coarse.phone_ids[kept[0]], fine.phone_ids[kept[1]])
    order = phones[:, 0].argsort()
    return Timing(words, phones[order], ids[order])
