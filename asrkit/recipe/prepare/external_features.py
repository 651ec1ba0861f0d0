"""Finding the tables of features that were computed elsewhere, and learning their shape."""

import logging
from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from asrkit.data.feature_directory import stated_frame_seconds
from asrkit.data.stored_features import stored_features
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.features.config import NETWORK, FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.io.ark_specifiers import parse_specifier
from asrkit.io.ark_streams import is_file_name
from asrkit.io.ark_tables import Item, Table, own_features
from asrkit.io.htk import QUALIFIERS
from asrkit.pipeline.cache import Cache
from asrkit.pipeline.digests import digest_of
from asrkit.ranks.world import by_leader
from asrkit.recipe.config import CorpusConfig, RunConfig

logger = logging.getLogger(__name__)

_SAMPLE = 25  # utterances that vote on the number of columns


def table_of(corpus: CorpusConfig) -> Table | None:
    """Where the corpus's features are, if they are external."""
    if corpus.external is None:
        return None
    if (source := corpus.external.source) is not None:
        return _saved_table("features.source", source, corpus.allow_commands)
    root, allowed = Path(corpus.root or "").expanduser(), corpus.allow_commands
    table = corpus.root and (own_features(root, allowed) or stored_features(root, allowed))
    if not table:
        raise AsrkitError(
            f"features=external, but {corpus.root or 'the corpus'} has no feats.scp, and no cuts "
            "with features. Say where they are, as in features.source=scp:FILE, ark:FILE or "
            "htk:FOLDER."
        )
    return table


def _saved_table(key: str, source: str, allow_commands: bool) -> Table:
    name = parse_specifier(source).name
    require(
        is_file_name(name) and not Path(name).is_fifo(),
        f'{key} is "{source}", but a run has to read it more than once. '
        "Save it first: asrkit features - ark,scp:feats.ark,feats.scp",
    )
    return Table(source, allow_commands)


def table_digests(cache: Cache, table: Table) -> dict[str, str]:
    files = by_leader(table.files)
    return {
        "table": cache.digests.of_files(files),
        "names": digest_of([table.specifier, *map(str, files)]),  # an HTK file's name is its id
    }


def with_external_features(config: RunConfig) -> RunConfig:
    """Settings in which the features' own shape is filled in. All ranks call this."""
    if config.features.kind == NETWORK:
        return _with_network(config)
    if not config.features.is_external:
        return config
    corpus = replace(config.corpus, external=config.features)
    features = by_leader(lambda: _observed(config.features, corpus))
    settled = replace(config, features=features, corpus=replace(corpus, external=features))
    features.validate()
    for name, stage in settled.stages.items():
        if f"stages.{name}.front_end.lda_dimension" not in config.automatic:
            stage.validate(f"stages.{name}", features.dimension)
    return settled


def _with_network(config: RunConfig) -> RunConfig:
    """Check the tables that a feature network reads, before the corpus is imported."""
    features = replace(config.features, allow_commands=config.corpus.allow_commands)
    FeatureExtractor(features)
    for node in features.external_nodes().values():
        key, source = f"{node.key}.source", node.settings.get("source", "")
        require(
            source, f"{key} is not set. Give its table, as in scp:FILE, ark:FILE or htk:FOLDER."
        )
        table = _saved_table(key, source, features.allow_commands)
        columns, _ = by_leader(partial(_usual_columns, table))
        require(
            columns == node.columns,
            f"{node.key}.columns is {node.columns}, but {source} has {columns}. Correct either.",
        )
    return replace(config, features=features)


def _usual_columns(table: Table) -> tuple[int, Item]:
    """The commonest number of columns in the table, and its first matrix."""
    usable = (each for each in table.read() if isinstance(each, Item) and each.value.ndim == 2)
    sample = list(islice((each for each in usable if each.value.size), _SAMPLE))
    if not sample:
        reasons = (each.reason for each in table.read() if isinstance(each, Skipped))
        advice = next(reasons, "Give a table of features.")
        raise AsrkitError(f"{table.specifier}: it holds no matrix that can be read. {advice}")
    [(columns, _)] = Counter(each.value.shape[1] for each in sample).most_common(1)
    return columns, sample[0]


def _observed(config: FeatureConfig, corpus: CorpusConfig) -> FeatureConfig:
    table = table_of(corpus)
    assert table is not None
    columns, first = _usual_columns(table)
    seconds = first.frame_seconds
    if seconds is None and corpus.root is not None:
        seconds = stated_frame_seconds(Path(corpus.root).expanduser())
    if seconds is not None and config.frame_shift_ms == FeatureConfig.frame_shift_ms:
        config = replace(config, frame_shift_ms=round(1000 * seconds, 6))
    if (first.htk_kind or 0) & QUALIFIERS["D"]:
        logger.warning(
            "%s: these have deltas already. Set front_end.delta_order=0 in each stage that would "
            "add its own, as in stages.mono.front_end.delta_order=0.",
            table.specifier,
        )
    columns = config.columns or columns
    logger.info("%s: %d features every %g ms", table.specifier, columns, config.frame_shift_ms)
    return replace(config, columns=columns)
