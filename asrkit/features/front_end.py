"""The whole way from audio to what a model scores, short of adapting to the speaker."""

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.devices import block_size
from asrkit.features.affine import Affine
from asrkit.features.batch import Batch
from asrkit.features.context import Deltas, Splice
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.normalization import Cmvn
from asrkit.parallel import ordered_map
from asrkit.ragged import group_rows, offsets_of

_BLOCK_FRAMES = 8192


class FrontEnd(nn.Module):
    """`extractor` gives the base features, which a recipe stores once; `forward` does the rest."""

    def __init__(
        self, extractor: FeatureExtractor, context: Deltas | Splice, transform: Affine | None = None
    ) -> None:
        super().__init__()
        self.extractor = extractor
        self.cmvn = Cmvn(extractor.config.normalize_by, extractor.config.normalize_variance)
        self.context = context
        self.transform = transform

    @property
    def dimension(self) -> int:
        if self.transform is not None:
            return len(self.transform.matrix)
        return self.context.output_dimension(self.extractor.dimension)

    def then(self, transform: Affine) -> "FrontEnd":
        composed = transform if self.transform is None else self.transform.then(transform)
        return FrontEnd(self.extractor, self.context, composed)

    def forward(self, batch: Batch) -> Batch:
        normalized, offsets = self.cmvn(*batch), offsets_of(batch.lengths)

        def finish(utterances: slice) -> Tensor:
            frames = normalized[offsets[utterances.start] : offsets[utterances.stop]]
            return self._finish(frames, batch.lengths[utterances])

        blocks = group_rows(batch.lengths, block_size(_BLOCK_FRAMES, normalized.device))
        return batch.with_features(torch.cat(list(ordered_map(finish, blocks))))

    def _finish(self, features: Tensor, lengths: np.ndarray) -> Tensor:
        features = self.context(features, lengths)
        return features if self.transform is None else self.transform(features)
