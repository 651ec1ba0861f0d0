"""What a model made of untranscribed speech, on disk: its words, and each frame's confidence."""

from pathlib import Path

import numpy as np

from asrkit.io.stored import Arrays, Format
from asrkit.kernels.ragged import offsets_of
from asrkit.training.gmm.config import UnsupervisedConfig
from asrkit.training.shards import Label

_LABELS, _LABELS_FILE = Format("asrkit-labels", 1), "labels.safetensors"


def save_labels(labels: dict[str, Label], folder: Path) -> None:
    """Their weights are the confidences themselves."""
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
