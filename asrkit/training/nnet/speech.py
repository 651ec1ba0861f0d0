"""What a network sees of the training speech, and which of that speech is held out."""

from itertools import compress

import numpy as np
from torch import Tensor

from asrkit.acoustic.network import NetworkSystem
from asrkit.model.model import Model
from asrkit.nnet.model import Network
from asrkit.nnet.scores import NetworkScores
from asrkit.speech.store import FeatureStore
from asrkit.training.shards import Shard

_ENOUGH_SPEAKERS = 10  # with fewer, losing one would cost too much
_LARGEST_SPEAKER = 0.15  # and so would losing one with more than this share of the speech
_MOST_HELD_OUT = 40


def network_of(model: Model) -> Network:
    assert isinstance(model.acoustic, NetworkSystem)
    return model.acoustic.network


def network_inputs(model: Model, kind: str, shard: Shard) -> Tensor:
    """For that kind of `network.input`."""
    if kind == "base":
        return model.acoustic.front_end.normalized(shard.base())
    return shard.features(model.acoustic.front_end)


def network_scores(model: Model, shard: Shard) -> NetworkScores:
    network = network_of(model).eval()
    return NetworkScores(network, network_inputs(model, network.config.input, shard), shard.lengths)


class HeldOut:
    """Evenly spread speakers or, if there are few, utterances. They are known by name."""

    def __init__(self, store: FeatureStore, share: float) -> None:
        self._by_speaker, names = len(store.speaker_names) >= _ENOUGH_SPEAKERS, store.speaker_names
        if self._by_speaker:
            shares = np.bincount(store.speakers, store.lengths) / store.lengths.sum()
            names = list(compress(names, shares <= _LARGEST_SPEAKER))
        else:
            names = [each.id for each in store.supervisions([slice(0, len(store.lengths))])]
        count = min(max(round(share * len(names)), share > 0), _MOST_HELD_OUT, len(names) - 1)
        self._names = {names[(2 * i + 1) * len(names) // (2 * count)] for i in range(count)}

    def of(self, shard: Shard) -> np.ndarray:
        """bool [utterances]"""
        if self._by_speaker:
            return np.array([name in self._names for name in shard.speaker_names])[shard.speakers]
        return np.array([name in self._names for name in shard.names])
