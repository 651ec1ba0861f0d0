"""The steps before training, which prepare every input so that bad ones are found at once."""

from pathlib import Path

from asrkit.errors import AsrkitError, require
from asrkit.graph.size import Limit
from asrkit.pipeline.cache import Artifact, Cache
from asrkit.ranks.world import world
from asrkit.recognizer.decoder import check_on_the_fly
from asrkit.stages.config import RunConfig
from asrkit.stages.corpus import corpus_input, import_corpus
from asrkit.stages.feature_store import FeatureStore
from asrkit.stages.features import extract_features
from asrkit.stages.graphs import prepare_grammar
from asrkit.stages.language import prepare_language, prepare_lm
from asrkit.stages.results import Results
from asrkit.stages.skipped import SKIPPED_FILE, check_share, load_skipped

RESCORED, ON_THE_FLY = "_rescored", "_on_the_fly"  # make the names of a set's twins


class Inputs:
    """`sets` are those to decode. `grammar` and `lm` are one model, as G and as a table."""

    def __init__(self, config: RunConfig, cache: Cache, results: Results) -> None:
        self._config, self._cache, self._results = config, cache, results
        self.corpus = import_corpus(cache, config.corpus)
        self.sets = self._choose_sets()
        dictionary, fillers = self._needed_file("lexicon"), self.corpus.files.fillers
        self.language = prepare_language(cache, dictionary, fillers, config.lang)
        self.grammar: Artifact | None = None
        self.lm: Artifact | None = None
        if self.sets or config.lm or self.corpus.files.lm:
            arpa = self._needed_file("lm")
            limit = Limit(config.graph.max_arcs, "graph.max_arcs")
            self.grammar = prepare_grammar(cache, arpa, self.language, limit)
            self.lm = prepare_lm(cache, "lm", arpa, self.language)
        self.rescore_lm = self._prepare_rescoring() if self.sets else None
        self.features = {name: self._extract(name) for name in dict.fromkeys(["train", *self.sets])}

    def manifests(self) -> dict[str, Path]:
        kinds = self.corpus.cuts, self.corpus.references, self.corpus.speakers
        return {path.name: path for kind in kinds for path in map(kind, self.corpus.sets)}

    def _choose_sets(self) -> list[str]:
        sets, chosen = self.corpus.sets, self._config.decode.sets
        for name in chosen or []:
            require(
                name in sets, f'decode.sets names "{name}", but the sets are {", ".join(sets)}.'
            )
        return [name for name in sets if name != "train"] if chosen is None else chosen

    def _file(self, key: str) -> Path | None:
        if (given := getattr(self._config, key)) is not None:
            return Path(given).expanduser()
        return corpus_input(self._config.corpus, self.corpus, key)

    def _needed_file(self, key: str) -> Path:
        if (path := self._file(key)) is None:
            raise AsrkitError(f"the corpus comes with no {key}. Give one with {key}=FILE.")
        return path

    def _prepare_rescoring(self) -> Artifact | None:
        """A corpus's large model goes with its small one, and not with one that the user gave."""
        config = self._config
        arpa = self._file("rescore_lm") if config.rescore_lm or not config.lm else None
        if config.search.on_the_fly:
            check_on_the_fly(config.search)
            require(arpa, "search.on_the_fly needs the larger model. Give it with rescore_lm=FILE.")
        if arpa is None:
            return None
        for twin in (name + suffix for name in self.sets for suffix in (RESCORED, ON_THE_FLY)):
            require(
                twin not in self.sets,
                f'rescore_lm makes a set "{twin}", which the corpus has already. Rename that one.',
            )
        return prepare_lm(self._cache, "rescore_lm", arpa, self.language)

    def _extract(self, name: str) -> Artifact:
        config, step = self._config, f"set {name}"
        features = extract_features(self._cache, self.corpus, name, config.features, world().device)
        skipped = self.corpus.skipped(name) + load_skipped(features.folder / SKIPPED_FILE)
        total = len(skipped) + count_utterances(features)
        require(total, f'the corpus\'s set "{name}" has no utterances. Check its lists of files.')
        check_share(step, skipped, total, config.max_skipped)
        self._results.add_skipped(step, skipped)
        return features


def count_utterances(features: Artifact) -> int:
    return len(FeatureStore(features.folder).lengths)
