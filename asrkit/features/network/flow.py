"""Running a network: each node is computed once, and only if something after it needs it.

Values are [frames, copies, columns]. There is a copy for each warp only after a filter bank.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.devices import to_device, to_host
from asrkit.features.config import FeatureConfig
from asrkit.features.context import Deltas, Splice
from asrkit.features.network.cache import NodeCache
from asrkit.features.network.declaration import AUDIO, Node, read_nodes
from asrkit.features.network.own_module import OwnModule
from asrkit.features.spectral import SpectralFeatures
from asrkit.features.voicing import Voicing
from asrkit.io.stored import Arrays
from asrkit.version import __version__


class _Run(NamedTuple):
    """Some utterances, and what has been computed of them."""

    waveforms: Sequence[Tensor]
    lengths: np.ndarray
    external: Sequence[Mapping[str, np.ndarray]]
    values: dict[str, Tensor]

    def of(self, chosen: list[int]) -> "_Run":
        if len(chosen) == len(self.lengths):
            return self
        waveforms = [self.waveforms[i] for i in chosen]
        external = [self.external[i] for i in chosen]
        return _Run(waveforms, self.lengths[chosen], external, {})


class FeatureNetwork(nn.Module):
    """The nodes of `features.nodes`, each built as a module."""

    def __init__(
        self, config: FeatureConfig, warps: Sequence[float], weights: Arrays | None
    ) -> None:
        super().__init__()
        self._nodes = {node.name: node for node in read_nodes(config)}
        self._steps = {
            name: self._build(node, config, warps, weights) for name, node in self._nodes.items()
        }
        self.steps = nn.ModuleList(self._steps.values())  # so that they follow it to a device
        self._own = {n: step for n, step in self._steps.items() if isinstance(step, OwnModule)}
        self.module_digests = {name: step.digest for name, step in self._own.items()}
        digests = self._digests(config, warps)
        self._caches = {
            name: NodeCache(node, digests[node.inputs[0]])
            for name, node in self._nodes.items()
            if node.kind == "cache"
        }
        self._tables_before: dict[str, dict[str, None]] = {AUDIO: {}}
        for name, node in self._nodes.items():
            before = [table for each in node.inputs for table in self._tables_before[each]]
            self._tables_before[name] = dict.fromkeys([name] if node.kind == "external" else before)

    def weights(self) -> Arrays:
        """Each module's state, under the name of its node."""
        return {
            f"{name}.{key}": array
            for name, step in self._own.items()
            for key, array in step.weights().items()
        }

    def forward(
        self,
        waveforms: Sequence[Tensor],
        lengths: np.ndarray,
        external: Sequence[Mapping[str, np.ndarray]],
    ) -> Tensor:
        """[total frames, copies, columns] of the last node. `lengths` are in frames."""
        return self._value(next(reversed(self._nodes)), _Run(waveforms, lengths, external, {}))

    def _value(self, name: str, run: _Run) -> Tensor:
        if name not in run.values:
            run.values[name] = self._compute(self._nodes[name], run)
        return run.values[name]

    def _compute(self, node: Node, run: _Run) -> Tensor:
        step, device = self._steps[node.name], run.waveforms[0].device
        if node.kind == "cache":
            # A cache holds float32 values, and no gradients.
            if any(each.requires_grad or each.dtype != torch.float32 for each in run.waveforms):
                return self._value(node.inputs[0], run)
            return self._cached(node, run)
        if node.kind == "external":
            rows = np.concatenate([each[node.name] for each in run.external])
            return to_device(rows, device).to(run.waveforms[0].dtype)[:, None]
        if node.inputs == (AUDIO,):
            return self._own[node.name].of_audio(run.waveforms, run.lengths)
        if not node.inputs:
            return step(run.waveforms, run.lengths)
        return step(joined([self._value(name, run) for name in node.inputs]), run.lengths)

    def _cached(self, node: Node, run: _Run) -> Tensor:
        cache, device = self._caches[node.name], run.waveforms[0].device
        tables = self._tables_before[node.name]
        places = [
            cache.place(device.type, [to_host(waveform), *(given[name] for name in tables)])
            for waveform, given in zip(run.waveforms, run.external, strict=True)
        ]
        found = {
            i: values for i, each in enumerate(places) if (values := cache.load(each)) is not None
        }
        if missing := [index for index in range(len(places)) if index not in found]:
            computed = to_host(self._value(node.inputs[0], run.of(missing)))
            parts = np.split(computed, np.cumsum(run.lengths[missing])[:-1])
            for index, values in zip(missing, parts, strict=True):
                cache.save(places[index], values)
                found[index] = values
        return to_device(np.concatenate([found[index] for index in sorted(found)]), device)

    def _build(
        self, node: Node, config: FeatureConfig, warps: Sequence[float], weights: Arrays | None
    ) -> nn.Module:
        if node.is_spectral:
            return SpectralFeatures(node.analysis(config), config, warps)
        if node.kind == "voicing":
            return Voicing(config)
        if node.kind in ("deltas", "splice"):
            return _EachCopy((Deltas if node.kind == "deltas" else Splice)(**node.settings))
        if node.kind == "select":
            return _Selection(node.kept_columns(self._nodes[node.inputs[0]].columns))
        if node.kind != "module":
            return _Unchanged()
        if weights is not None:
            prefix = f"{node.name}."
            weights = {
                k.removeprefix(prefix): v for k, v in weights.items() if k.startswith(prefix)
            }
        return OwnModule(node, weights)

    def _digests(self, config: FeatureConfig, warps: Sequence[float]) -> dict[str, str]:
        """Of all that decides each node's values. Names and caches do not."""
        grid = [config.sample_rate, config.frame_samples, config.shift_samples, config.snip_edges]
        digests = {AUDIO: ""}
        for name, node in self._nodes.items():
            own: list[object] = [node.portable_settings, self.module_digests.get(name)]
            if node.is_spectral:
                analysis = replace(node.analysis(config), normalize_by="", normalize_variance=False)
                own = [analysis.stored(), list(warps)]
            elif node.kind == "voicing":
                own = [config.dither]
            inputs = [digests[each] for each in node.inputs]
            text = json.dumps([__version__, grid, node.kind, own, inputs], sort_keys=True)
            digest = hashlib.sha256(text.encode()).hexdigest()
            digests[name] = inputs[0] if node.kind == "cache" else digest
        return digests


def joined(parts: Sequence[Tensor]) -> Tensor:
    """Side by side. A part that no warp changes is repeated in every copy."""
    copies = max(part.shape[1] for part in parts)
    return parts[0] if len(parts) == 1 else torch.cat([p.expand(-1, copies, -1) for p in parts], 2)


class _Unchanged(nn.Module):
    def forward(self, features: Tensor, lengths: np.ndarray) -> Tensor:
        return features


class _EachCopy(nn.Module):
    def __init__(self, context: Deltas | Splice) -> None:
        super().__init__()
        self.context = context

    def forward(self, features: Tensor, lengths: np.ndarray) -> Tensor:
        frames, copies, columns = features.shape
        blocks = self.context(features.flatten(1).contiguous(), lengths)
        return blocks.view(frames, -1, copies, columns).transpose(1, 2).flatten(2)


class _Selection(nn.Module):
    columns: Tensor

    def __init__(self, columns: list[int]) -> None:
        super().__init__()
        self.register_buffer("columns", torch.tensor(columns), persistent=False)

    def forward(self, features: Tensor, lengths: np.ndarray) -> Tensor:
        return features.index_select(2, self.columns)
