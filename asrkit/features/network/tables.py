"""The tables of a network's external nodes, and which of their rows belong to which frames."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asrkit.errors import AsrkitError, Skipped, require
from asrkit.features.config import FeatureConfig
from asrkit.features.external import FRAME_TOLERANCE, Spool, spooled
from asrkit.io.ark_tables import Table


class ExternalRows(NamedTuple):
    """What the tables hold for all of one utterance's audio, by node."""

    config: FeatureConfig
    values: dict[str, np.ndarray]

    def at(self, samples: int, gaps: Sequence[tuple[float, float]] = ()) -> dict[str, np.ndarray]:
        """The rows for the frames of that many samples, which are a part of the audio.

        Each gap is how many of those frames lie before a cut, and how many seconds it took out.
        """
        if not self.values:
            return {}
        config = self.config
        frames = np.arange(config.num_frames(samples))
        places, seconds = np.reshape(gaps, (-1, 2)).T
        middle = config.frame_samples / config.shift_samples / 2 if config.snip_edges else 0.5
        removed = np.append(0.0, np.cumsum(seconds))[np.searchsorted(places, frames + middle)]
        rows = frames + np.rint(removed / config.frame_seconds).astype(np.int64)
        return {name: each.take(rows, axis=0, mode="clip") for name, each in self.values.items()}


class NodeTables:
    """Threads may share it."""

    def __init__(self, config: FeatureConfig, spools: Mapping[str, Spool]) -> None:
        self._config, self._spools = config, spools

    def rows(self, utterance: str, seconds: float) -> ExternalRows:
        """Raises `AsrkitError` unless every table has as many frames as audio of that length."""
        config, values = self._config, {}
        expected = config.num_frames(round(seconds * config.sample_rate))
        for name, spool in self._spools.items():
            if isinstance(found := spool[utterance], Skipped):
                raise AsrkitError(found.reason)
            require(
                abs(len(found.value) - expected) <= FRAME_TOLERANCE,
                f'{spool.table.specifier}: "{utterance}" has {len(found.value)} frames, but its '
                f"audio has {expected}, so the node {name} cannot be joined to it. Compute them "
                f"from the same audio, every {1000 * config.frame_seconds:g} ms.",
            )
            values[name] = found.value
        return ExternalRows(config, values)


def node_tables(
    config: FeatureConfig, given: Sequence[str] = (), allow_commands: bool = False
) -> dict[str, Table]:
    """Each external node's table: its own source, or one given as TABLE or NODE=TABLE."""
    nodes = config.external_nodes()
    require(nodes or not given, "this front end has no external node. Drop --external.")
    sources = {name: node.settings.get("source") for name, node in nodes.items()}
    for item in given:
        name, _, specifier = item.partition("=")
        if name not in nodes:
            require(
                len(nodes) == 1 and not (specifier and name.isidentifier()),
                f"--external {item}: write it as NODE=TABLE, for each of {', '.join(nodes)}.",
            )
            name, specifier = next(iter(nodes)), item
        sources[name] = specifier
    for name, source in sources.items():
        require(
            source,
            f"this front end needs features from elsewhere for its node {name}. Give their "
            f"table, as in: --external {name}=scp:FILE",
        )
    return {name: Table(str(source), allow_commands) for name, source in sources.items()}


@contextmanager
def opened(
    config: FeatureConfig,
    tables: Mapping[str, Table],
    utterances: Collection[str],
    scratch: Path | None = None,
) -> Iterator[NodeTables]:
    nodes = config.external_nodes()
    with ExitStack() as stack:
        spools = {
            name: stack.enter_context(spooled(table, utterances, nodes[name].columns, scratch))
            for name, table in tables.items()
        }
        yield NodeTables(config, spools)
