"""The training data, in pieces that are read, aligned and summed one at a time."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from asrkit.acoustic.adaptation.scores import Normalization
from asrkit.errors import Skipped, require, some_of
from asrkit.features.batch import Batch
from asrkit.features.front_end import FrontEnd
from asrkit.graph.graph import Graph
from asrkit.graph.training import training_graphs
from asrkit.hmm.transitions import TransitionModel
from asrkit.io.stored import Arrays, Format
from asrkit.kernels.ragged import offsets_of
from asrkit.lang.language import Language
from asrkit.lang.normalization import Normalizer
from asrkit.ranks.world import world
from asrkit.seam import Posteriors
from asrkit.speech.store import FeatureStore
from asrkit.training.config import LangConfig
from asrkit.training.gmm.config import UnsupervisedConfig
from asrkit.training.plausibility import find_implausibility

Value = TypeVar("Value")

SHARD_FRAMES = 500_000
# Shards keep their features and graphs in memory up to here, about 0.6 GB; the rest redo them.
RESIDENT_FRAMES = 2_500_000
_UNTRUSTED = "no frame of it was recognised with confidence. Check that it is clear speech."
_LABELS, _LABELS_FILE = Format("asrkit-labels", 1), "labels.safetensors"


class Label(NamedTuple):
    """What an earlier model made of an untranscribed utterance."""

    words: np.ndarray
    weights: np.ndarray  # [frames], by the confidence in each one's state


def save_labels(labels: dict[str, Label], folder: Path) -> None:
    """Store labels whose weights are the confidences themselves."""
    words, confidences = zip(*labels.values(), strict=True)
    arrays: Arrays = {
        "words": np.concatenate(words).astype(np.int32),
        "confidences": np.concatenate(confidences).astype(np.float16),
        "sizes": np.array([list(map(len, words)), list(map(len, confidences))]),
    }
    _LABELS.write_arrays(folder / _LABELS_FILE, arrays, {"utterances": list(labels)})


def load_labels(folder: Path, config: UnsupervisedConfig) -> dict[str, Label]:
    arrays, fields = _LABELS.read_arrays(folder / _LABELS_FILE)
    confidences = arrays["confidences"]
    is_kept = (confidences >= config.min_confidence) & (confidences > 0)
    weights = is_kept * confidences if config.weighted else is_kept.astype(np.float16)
    word_cuts, frame_cuts = (offsets_of(sizes)[1:-1] for sizes in arrays["sizes"])
    words = np.split(arrays["words"].astype(np.int64), word_cuts)
    labels = map(Label, words, np.split(weights, frame_cuts))
    return dict(zip(fields["utterances"], labels, strict=True))


class Shard:
    """Some speakers' utterances, with their transcripts, alignment and speaker normalisation.

    Attributes:
        first_frame, utterance_range, speaker_range: Its place in the whole training set.
        transcripts: Word ids for each utterance; None if it cannot be trained on.
        alignment: A transition id for each frame; 0 in utterances that are not aligned.
        confidences: A weight for each frame, if some transcripts are a model's guess.
        normalization: The speakers' warps and transforms, in speaker-adaptive training.
    """

    def __init__(self, store: FeatureStore, utterances: slice, resident: bool) -> None:
        self._store, self.utterance_range = store, utterances
        self.device = world().device
        self._kept: dict[str, tuple[tuple[Any, ...], Any]] | None = {} if resident else None
        self.names: list[str] = []
        self.transcripts: list[np.ndarray | None] = []
        self.first_frame = int(store.offsets[utterances.start])
        first_speaker = int(store.speakers[utterances.start])
        self.speakers = store.speakers[utterances] - first_speaker
        self.speaker_names = store.speakers_of(utterances)
        self.speaker_range = slice(first_speaker, first_speaker + len(self.speaker_names))
        self.lengths = store.lengths[utterances]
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

    def frames_of(self, utterance: int) -> slice:
        first = int(self.lengths[:utterance].sum())
        return slice(first, first + int(self.lengths[utterance]))

    def base(self) -> Batch:
        """The stored features. Keeping them for the few steps that ask would double the memory."""
        return self._store.batch(self.utterance_range, self.device)

    def untransformed(self, front_end: FrontEnd) -> Tensor:
        """The features with their warps, but before the speakers' transforms."""
        return front_end(self.base(), self.normalization.warps).features

    def features(self, front_end: FrontEnd) -> Tensor:
        """The features as the model under training sees them."""

        def compute() -> Tensor:
            return self.normalization.features(front_end, self.base())

        return self._remember("features", (front_end, self.normalization), compute)

    def posteriors(self, transitions: TransitionModel) -> Posteriors:
        def compute() -> Posteriors:
            frames, pdfs = np.arange(len(self.alignment)), transitions.pdfs[self.alignment]
            return Posteriors.build(frames, pdfs, self.weights, transitions.num_pdfs, self.device)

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
    config: LangConfig,
    frame_seconds: float,
    labels: Mapping[str, Label],
) -> tuple[list[Shard], list[Skipped]]:
    """This rank's shards, and those of their utterances whose transcripts cannot be used."""
    require(
        len(store.speaker_names) >= world().size,
        f"there are {world().size} ranks, and only {len(store.speaker_names)} training speakers to "
        "share among them. Start fewer ranks.",
    )
    lexicon, table = language.lexicon, language.table
    unknown = lexicon.find_word(config.unknown_word) if config.unknown_word else None
    split = Normalizer(lexicon) if config.normalize else str.split
    find = lexicon.find_word if config.normalize else lexicon.find  # which takes [noise] for a word
    fewest_phones = np.minimum.reduceat(np.diff(table.phone_offsets), table.word_offsets[1:-1])

    def read_words(name: str, text: str, frames: int) -> np.ndarray | str:
        """An utterance's word ids, or the reason to leave it out."""
        if name in labels:
            return labels[name].words if labels[name].weights.any() else _UNTRUSTED
        tokens = split(text)
        ids = [find(token) or unknown for token in tokens]
        if missing := [f'"{token}"' for token, id_ in zip(tokens, ids, strict=True) if id_ is None]:
            words = some_of(dict.fromkeys(missing))
            return f"the lexicon lacks {words}. Add the word, or set lang.unknown_word."
        spoken = np.array([word for word in ids if word not in language.fillers], int)
        phones = int(fewest_phones[spoken - 1].sum())
        reason = find_implausibility(frames * frame_seconds, frames, len(spoken), phones)
        return reason or np.array(ids, np.int64)

    runs = store.partition(SHARD_FRAMES)
    shards, skipped = [], []
    supervisions = iter(store.supervisions(runs))
    for run in runs:
        resident = store.offsets[run.stop] - store.offsets[runs[0].start] <= RESIDENT_FRAMES
        shards.append(shard := Shard(store, run, resident))
        for frames, each in zip(shard.lengths.tolist(), supervisions, strict=False):
            words = read_words(each.id, each.text or "", frames)
            shard.names.append(each.id)
            shard.transcripts.append(None if isinstance(words, str) else words)
            if isinstance(words, str):
                skipped.append(Skipped(each.id, words))
        if labels:
            weights = [
                labels[name].weights if name in labels else np.ones(frames, np.float32)
                for name, frames in zip(shard.names, shard.lengths, strict=True)
            ]
            shard.confidences = np.concatenate(weights)
    return shards, skipped
