"""The training data, in pieces that are read, aligned and summed one at a time."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from asrkit.acoustic.adaptation.scores import Normalization
from asrkit.errors import Skipped, require, some_of
from asrkit.features.batch import Batch
from asrkit.features.front_end import FrontEnd
from asrkit.graph.graph import Graph
from asrkit.graph.training import training_graphs
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.ragged import offsets_of
from asrkit.lang.language import Language
from asrkit.lang.normalization import Normalizer
from asrkit.ranks.world import all_sum, world
from asrkit.seam import Posteriors
from asrkit.speech.store import FeatureStore
from asrkit.statistics import SomeSummable, total
from asrkit.training.plausibility import find_implausibility

Value = TypeVar("Value")

SHARD_FRAMES = 500_000
# Shards keep their features and graphs in memory up to here, about 0.6 GB; the rest redo them.
RESIDENT_FRAMES = 2_500_000
_UNTRUSTED = "no frame of it was recognised with confidence. Check that it is clear speech."


class Label(NamedTuple):
    """What an earlier model made of an untranscribed utterance."""

    words: np.ndarray
    weights: np.ndarray  # [frames], by the confidence in each one's state


class Shard:
    """Some speakers' utterances, with what training has found out about them.

    Attributes:
        first_frame, first_utterance, first_speaker: Its place in the whole training set.
        transcripts: Word ids for each utterance; None if it cannot be trained on.
        alignment: A transition id for each frame; 0 in utterances that are not aligned.
        confidences: A weight for each frame, if some transcripts are a model's guess.
        normalization: The speakers' warps and transforms, in speaker-adaptive training.
    """

    def __init__(
        self,
        store: FeatureStore,
        utterances: slice,
        names: list[str],
        transcripts: list[np.ndarray | None],
        device: torch.device,
        resident: bool,
    ) -> None:
        self._store, self._utterances, self._device = store, utterances, device
        self._kept: dict[str, tuple[tuple[Any, ...], Any]] | None = {} if resident else None
        self.names = names
        self.first_frame = int(store.offsets[utterances.start])
        self.first_utterance = utterances.start
        self.first_speaker = int(store.speakers[utterances.start])
        self.speakers = store.speakers[utterances] - self.first_speaker
        self.speaker_names = store.speakers_of(utterances)
        self.lengths, self.transcripts = store.lengths[utterances], transcripts
        self.alignment = np.zeros(self.lengths.sum(), np.int32)
        self.confidences: np.ndarray | None = None
        self.normalization = Normalization()

    @property
    def is_aligned(self) -> np.ndarray:
        return self.alignment[offsets_of(self.lengths)[:-1]] > 0

    @property
    def weights(self) -> np.ndarray:
        """How much each frame counts."""
        is_aligned = self.alignment > 0
        return is_aligned if self.confidences is None else is_aligned * self.confidences

    def base(self) -> Batch:
        """Not kept: the few steps that need them would double or treble the memory."""
        return self._store.batch(self._utterances, self._device)

    def untransformed(self, front_end: FrontEnd) -> Tensor:
        """Warped, but before the speakers' transforms."""
        return front_end(self.base(), self.normalization.warps).features

    def features(self, front_end: FrontEnd) -> Tensor:
        """As the model under training sees them."""

        def compute() -> Tensor:
            return self.normalization.features(front_end, self.base())

        return self._remember("features", (front_end, self.normalization), compute)

    def posteriors(self, transitions: TransitionModel) -> Posteriors:
        def compute() -> Posteriors:
            frames, pdfs = np.arange(len(self.alignment)), transitions.pdfs[self.alignment]
            return Posteriors.build(frames, pdfs, self.weights, transitions.num_pdfs, self._device)

        return self._remember("posteriors", (transitions.tree, self.alignment), compute)

    def graphs(self, language: Language, transitions: TransitionModel) -> list[Graph]:
        """The training graphs, the same objects for as long as the tree is. Some may be empty."""

        def compute() -> list[Graph]:
            usable = [words for words in self.transcripts if words is not None]
            built = iter(training_graphs(usable, language, transitions))
            return [Graph.empty() if words is None else next(built) for words in self.transcripts]

        return self._remember("graphs", (transitions.tree,), compute)

    def forget(self) -> None:
        """Free the memory of all that it can compute again."""
        if self._kept:
            self._kept.clear()

    def _remember(self, name: str, sources: tuple[Any, ...], compute: Callable[[], Value]) -> Value:
        """Reuse a value for as long as it would be computed from the very same objects."""
        if self._kept is None:
            return compute()
        kept = self._kept.get(name)
        if kept is None or any(old is not new for old, new in zip(kept[0], sources, strict=True)):
            kept = self._kept[name] = sources, compute()
        return kept[1]


def make_shards(
    store: FeatureStore,
    language: Language,
    unknown_word: str | None,
    device: torch.device,
    normalize: bool = False,
    frame_seconds: float = 0.01,
    labels: Mapping[str, Label] | None = None,
) -> tuple[list[Shard], list[Skipped]]:
    """This rank's shards, and those of their utterances whose transcripts cannot be used."""
    require(
        len(store.speaker_names) >= world().size,
        f"there are {world().size} ranks, and only {len(store.speaker_names)} training speakers to "
        "share among them. Start fewer ranks.",
    )
    runs = store.partition(SHARD_FRAMES)
    supervisions = store.supervisions(runs)
    lexicon = language.lexicon
    unknown = lexicon.find_word(unknown_word) if unknown_word else None
    transcripts: list[np.ndarray | None] = []
    skipped = []
    split = Normalizer(lexicon) if normalize else str.split
    find = lexicon.find_word if normalize else lexicon.find  # which takes [noise] for a word
    table, lengths = language.table, store.lengths[runs[0].start : runs[-1].stop].tolist()
    fewest_phones = np.minimum.reduceat(np.diff(table.phone_offsets), table.word_offsets[1:-1])
    for supervision, frames in zip(supervisions, lengths, strict=True):
        if labels and supervision.id in labels:
            label = labels[supervision.id]
            transcripts.append(label.words if label.weights.any() else None)
            if not label.weights.any():
                skipped.append(Skipped(supervision.id, _UNTRUSTED))
            continue
        tokens = split(supervision.text or "")
        ids = [find(token) or unknown for token in tokens]
        missing = [f'"{token}"' for token, word in zip(tokens, ids, strict=True) if word is None]
        reason: str | None
        if missing:
            words = some_of(dict.fromkeys(missing))
            reason = f"the lexicon lacks {words}. Add the word, or set lang.unknown_word."
        else:
            spoken = np.array([word for word in ids if word not in language.fillers], int)
            phones = int(fewest_phones[spoken - 1].sum())
            reason = find_implausibility(frames * frame_seconds, frames, len(spoken), phones)
        transcripts.append(None if reason else np.array(ids, np.int64))
        if reason:
            skipped.append(Skipped(supervision.id, reason))
    first, shards = runs[0].start, []
    for run in runs:
        own = slice(run.start - first, run.stop - first)
        names = [supervision.id for supervision in supervisions[own]]
        resident = store.offsets[run.stop] - store.offsets[first] <= RESIDENT_FRAMES
        shards.append(shard := Shard(store, run, names, transcripts[own], device, resident))
        if labels:
            shard.confidences = np.concatenate(
                [
                    labels[name].weights if name in labels else np.ones(frames, np.float32)
                    for name, frames in zip(names, lengths[own], strict=True)
                ]
            )
    return shards, skipped


def sum_over(shards: list[Shard], statistics: Callable[[Shard], SomeSummable]) -> SomeSummable:
    """The sum over the shards of all ranks. Whatever concerns the whole corpus is gathered here."""
    return all_sum(total(map(statistics, shards)))
