"""The whole way from audio to what a model scores, short of adapting to the speaker."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.devices import block_size, to_device
from asrkit.features.affine import Affine
from asrkit.features.batch import Batch
from asrkit.features.context import Deltas, Splice
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.normalization import Cmvn
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import group_rows, offsets_of

_BLOCK_FRAMES = 8192


class FrontEnd(nn.Module):
    """`extractor` gives the base features, which a recipe stores once; `forward` does the rest.

    `rejected` has the rows that make a `transform` which lowers the dimension square again.
    """

    def __init__(
        self,
        extractor: FeatureExtractor,
        context: Deltas | Splice,
        transform: Affine | None = None,
        rejected: Affine | None = None,
    ) -> None:
        super().__init__()
        self.extractor = extractor
        self.cmvn = Cmvn(extractor.config.normalize_by, extractor.config.normalize_variance)
        self.context = context
        self.transform, self.rejected = transform, rejected

    @property
    def dimension(self) -> int:
        if self.transform is not None:
            return len(self.transform.matrix)
        return self.context.output_dimension(self.extractor.dimension)

    @property
    def warps(self) -> np.ndarray:
        """The factor of each copy of the base features."""
        return np.array([1.0, *self.extractor.warps])

    @property
    def full_transform(self) -> Affine | None:
        if self.transform is None or self.rejected is None:
            return self.transform
        return Affine(torch.cat([self.transform.matrix, self.rejected.matrix]))

    def describe(self) -> str:
        config, context = self.extractor.config, self.context
        parts = [config.describe()]
        if config.normalize_by != "none":
            parts.append(f"normalized by {config.normalize_by}")
        if isinstance(context, Deltas):
            parts.append(f"deltas to order {context.order}")
        elif context.left or context.right:
            parts.append(f"{context.left + 1 + context.right} frames spliced")
        if self.transform is not None:
            is_square = self.dimension == self.untransformed().dimension
            name = "log-determinant" if is_square else "pseudo-log-determinant"
            parts.append(f"transformed ({name} {self.transform.log_determinant():.2f})")
        return f"{', '.join(parts)}: {self.dimension} dimensions"

    def then(self, transform: Affine) -> "FrontEnd":
        composed = transform if self.transform is None else self.transform.then(transform)
        return FrontEnd(self.extractor, self.context, composed, self.rejected)

    def projected_by(self, full: Affine, dimension: int) -> "FrontEnd":
        """With the first rows of a square transform, in place of any that it has."""
        kept, rest = full.matrix[:dimension], full.matrix[dimension:]
        return FrontEnd(
            self.extractor, self.context, Affine(kept), Affine(rest) if len(rest) else None
        )

    def untransformed(self) -> "FrontEnd":
        return FrontEnd(self.extractor, self.context)

    def with_warps(self, warps: Sequence[float]) -> "FrontEnd":
        if tuple(warps) == self.extractor.warps:
            return self
        extractor = self.extractor.with_warps(warps)
        return FrontEnd(extractor, self.context, self.transform, self.rejected)

    def forward(self, batch: Batch, warps: np.ndarray | None = None) -> Batch:
        """`warps` has a factor for each utterance, of which the nearest copy is taken."""
        return self.finished(batch.with_features(self.normalized(batch, warps)))

    def finished(self, batch: Batch) -> Batch:
        """From base features that are normalised already."""
        normalized, offsets = batch.features, offsets_of(batch.lengths)
        has_gradients = torch.is_grad_enabled()  # a worker thread does not inherit this

        def finish(utterances: slice) -> Tensor:
            with torch.set_grad_enabled(has_gradients):
                frames = normalized[offsets[utterances.start] : offsets[utterances.stop]]
                return self._finish(frames, batch.lengths[utterances])

        blocks = group_rows(batch.lengths, block_size(_BLOCK_FRAMES, normalized.device))
        return batch.with_features(torch.cat(list(ordered_map(finish, blocks))))

    def normalized(self, batch: Batch, warps: np.ndarray | None = None) -> Tensor:
        """The base features, before any context or transform."""
        return self.cmvn(*batch.with_features(self._chosen_copies(batch, warps)))

    def _chosen_copies(self, batch: Batch, warps: np.ndarray | None) -> Tensor:
        features, dimension = batch.features, self.extractor.dimension
        if warps is None:
            return features[:, :dimension].contiguous()
        copies = np.abs(warps[:, None] - self.warps).argmin(1)
        rows = np.arange(len(features)) * len(self.warps) + np.repeat(copies, batch.lengths)
        return features.reshape(-1, dimension).index_select(0, to_device(rows, features.device))

    def _finish(self, features: Tensor, lengths: np.ndarray) -> Tensor:
        features = self.context(features, lengths)
        return features if self.transform is None else self.transform(features)
