"""The steps before training, which prepare every input so that bad ones are found at once."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from asrkit.decoding.decoder import check_on_the_fly
from asrkit.errors import AsrkitError, require
from asrkit.features.config import FeatureConfig
from asrkit.features.corruption import Playing
from asrkit.features.extractor import FeatureExtractor
from asrkit.graph.size import Limit
from asrkit.hmm.topology import count_pdf_classes
from asrkit.lang.phones import PhoneSet
from asrkit.model.folder import load_language, read_own_features, read_warps
from asrkit.pipeline.cache import Artifact, Cache
from asrkit.ranks.world import is_leader
from asrkit.recipe.config import ON_THE_FLY, RESCORED, RunConfig
from asrkit.recipe.evaluate.scoring import normalize_references
from asrkit.recipe.prepare.corpus import (
    UNTRANSCRIBED,
    ImportedCorpus,
    corpus_input,
)
from asrkit.recipe.prepare.features import extract_features
from asrkit.recipe.prepare.graphs import estimate_lm, prepare_grammar, prepare_lm_table
from asrkit.recipe.prepare.language import (
    WordSources,
    prepare_language,
    prepare_phone_language,
    prepare_vocabulary,
)
from asrkit.recipe.prepare.sets import (
    Origin,
    added_origin,
    find_origins,
    tuning_set,
    untranscribed_origin,
    warn_of_overlap,
)
from asrkit.recipe.results import Results
from asrkit.speech.skipped import SKIPPED_FILE, check_share, load_skipped
from asrkit.speech.store import FeatureStore
from asrkit.training.chain.config import ChainStageConfig
from asrkit.training.chain.hmms import tying_plan
from asrkit.tree.plan import TyingPlan


class PreparedLm(NamedTuple):
    """One language model, as G and as a table. `arpa` is its file if it was estimated here."""

    grammar: Artifact | None  # the tree engine needs none
    table: Artifact
    arpa: Path | None


class Inputs:
    """A run's language, language models and features, and the names of its sets.

    `sets` are those to decode. `tuning_set` is the one of them to choose weights on.
    `added` has the name of the set that each of the stages' `more_corpora` is.
    `origins` and their `features` take the place of the corpus's sets. While `phones.aligned_by`
    is set, the transcripts are words that will only be aligned, so there is no language model.
    """

    def __init__(
        self,
        config: RunConfig,
        corpus: ImportedCorpus,
        cache: Cache,
        results: Results,
        origins: dict[str, Origin] | None = None,
        features: dict[str, Artifact] | None = None,
    ) -> None:
        self.config, self.corpus, self.cache, self.results = config, corpus, cache, results
        self.origins = origins or find_origins(cache, config, corpus)
        self._warped: dict[tuple[str, tuple[float, ...], int | None, str], Artifact] = {}
        self._own: dict[tuple[str, str], Artifact] = {}
        self.sets = self._choose_sets()
        aside = tuning_set(self.origins)
        self.tuning_set = aside if aside in self.sets else None
        was_held_out = config.corpus.held_out_speakers or config.corpus.held_out_share
        # The sets that the corpus gave to train on.
        self.training_sets = ["train", aside] if aside and was_held_out else ["train"]
        if config.test_corpus is not None and not origins and is_leader():
            warn_of_overlap(self.origins["test"].cuts, map(corpus.cuts, self.training_sets))
        for stage in config.gmm_stages.values():
            if stage.vtln.method not in ("none", "exponential"):
                FeatureExtractor(config.features, stage.vtln.warps)  # names a warp that cannot be
        lang = config.lang
        self._lacks_lexicon = lang.graphemes or bool(lang.language and not self._file("lexicon"))
        self.has_new_words = lang.normalize or lang.pronounce_missing or self._lacks_lexicon
        roots = (root for each in config.audio_stages.values() for root in each.more_corpora)
        self.added = {root: f"added {n}" for n, root in enumerate(dict.fromkeys(roots), 1)}
        for root, name in self.added.items():
            self.origins[name] = added_origin(cache, config, root, self.origins)
        self.language = self._prepare_language()
        _check_tying(config, load_language(self.language.folder).phones)
        self._only_aligns = config.phones.aligned_by is not None
        decodes = not self._only_aligns and (self.sets or config.untranscribed)
        has_lm = config.lm or corpus.files.lm or config.estimate_lm.enabled
        needs_lm = decodes or (has_lm and not self._only_aligns)
        self.lm = self.prepare_lm(["train"]) if needs_lm else None
        self.rescore_lm = self._prepare_rescoring() if decodes else None
        needed = ["train", *self.sets, *(self.training_sets if config.final.enabled else ())]
        needed += self.added.values()
        if config.untranscribed is not None and decodes:
            self.origins[UNTRANSCRIBED] = untranscribed_origin(cache, config, corpus)
            needed.append(UNTRANSCRIBED)
        self.features = {
            n: self._extract(n, (features or {}).get(n)) for n in dict.fromkeys(needed)
        }
        self.references = {name: self._references(name) for name in self.sets if decodes}

    def prepare_lm(self, sets: list[str]) -> PreparedLm:
        """The language model. If it is to be estimated, that is from these sets' transcripts."""
        config, cache, estimated = self.config, self.cache, None
        if config.estimate_lm.enabled:
            texts, step = self._transcripts(sets), f"lm of {' and '.join(sets)}"
            estimated = estimate_lm(cache, step, texts, self.language, config)
        arpa = estimated or self._needed_file("lm")
        limit = Limit(config.graph.max_arcs, "graph.max_arcs")
        is_tree = config.search.prefix_tree
        grammar = None if is_tree else prepare_grammar(cache, arpa, self.language, limit)
        return PreparedLm(grammar, prepare_lm_table(cache, "lm", arpa, self.language), estimated)

    def arpa(self) -> Path:
        """The file of the run's language model."""
        return (self.lm and self.lm.arpa) or self._needed_file("lm")

    def warped(
        self,
        name: str,
        warps: Sequence[float],
        sample: int | None = None,
        playing: Playing | None = None,
    ) -> Artifact:
        """A set's features with a copy for each warp; with `sample`, of that many utterances."""
        if not warps and playing is None:
            return self.features[name]
        key = name, tuple(warps), sample, repr(playing)
        if key not in self._warped:
            called = name + " warped" * bool(warps) + " sample" * bool(sample)
            called += f" at speed {playing.speed:g}" if playing else ""
            self._warped[key] = extract_features(
                self.cache, self.origins[name], self.config, called, warps, sample, playing
            )
        return self._warped[key]

    def samples(self, name: str) -> Artifact:
        """A set's audio, at the frames of its features."""
        return self._with_features(name, self.config.features.as_samples())

    def for_model(self, name: str, folder: Path) -> Artifact:
        """A set as the model in that folder takes it."""
        own = read_own_features(folder)
        return self._with_features(name, own) if own else self.warped(name, read_warps(folder))

    def _with_features(self, name: str, features: FeatureConfig) -> Artifact:
        if (key := (name, repr(features))) not in self._own:
            config, called = replace(self.config, features=features), f"{name} as {features.kind}"
            self._own[key] = extract_features(self.cache, self.origins[name], config, called)
        return self._own[key]

    def has_new_speakers(self, name: str) -> bool:
        """Whether nobody in the set is also in the training set."""
        train, other = (
            FeatureStore(self.features[n].folder).speaker_names for n in ("train", name)
        )
        return set(train).isdisjoint(other)

    def note_skipped(self, step: str, result: Artifact, features: Artifact) -> None:
        """Record what a step left out of these features, and fail if that is too much."""
        step += " on words" * self._only_aligns
        skipped = load_skipped(result.folder / SKIPPED_FILE)
        check_share(step, skipped, _count_utterances(features), self.config.max_skipped)
        self.results.add_skipped(step, skipped)

    def _transcripts(self, sets: list[str]) -> list[Path]:
        return [self.origins[name].references for name in sets]

    def _prepare_language(self) -> Artifact:
        config, fillers = self.config, self.corpus.files.fillers
        if config.phones.enabled and config.phones.aligned_by is None:
            return prepare_phone_language(self.cache, self._transcripts(self.training_sets), config)
        if not self.has_new_words:
            return prepare_language(self.cache, self._needed_file("lexicon"), fillers, config.lang)
        is_read = (self._lacks_lexicon or config.lang.pronounce_missing) and not (
            config.estimate_lm.enabled or config.phones.enabled
        )
        sources = WordSources(
            None if self._lacks_lexicon else self._needed_file("lexicon"),
            fillers,
            self._transcripts([*self.training_sets, *self.added.values()]),
            self._file("lm") if is_read else None,
        )
        return prepare_vocabulary(self.cache, sources, config.lang)

    def _references(self, name: str) -> Path:
        written = self.origins[name].references
        if not self.config.lang.normalize:
            return written
        return normalize_references(self.cache, name, written, self.language)

    def _choose_sets(self) -> list[str]:
        sets, chosen = list(self.origins), self.config.decode.sets
        for name in chosen or []:
            require(
                name in sets, f'decode.sets names "{name}", but the sets are {", ".join(sets)}.'
            )
        return [name for name in sets if name != "train"] if chosen is None else chosen

    def _file(self, key: str) -> Path | None:
        if (given := getattr(self.config, key)) is not None:
            return Path(given).expanduser()
        return corpus_input(self.config.corpus, self.corpus, key)

    def _needed_file(self, key: str) -> Path:
        if (path := self._file(key)) is None:
            raise AsrkitError(f"the corpus comes with no {key}. Give one with {key}=FILE.")
        return path

    def _prepare_rescoring(self) -> Artifact | None:
        """The larger model's table. A corpus's own is used only with its own small one."""
        config = self.config
        is_replaced = config.lm or config.estimate_lm.enabled
        arpa = self._file("rescore_lm") if config.rescore_lm or not is_replaced else None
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
        return prepare_lm_table(self.cache, "rescore_lm", arpa, self.language)

    def _extract(self, name: str, given: Artifact | None) -> Artifact:
        """A set's plain features. Fails if too many of its utterances have none."""
        config, step = self.config, f"set {name}"
        origin = self.origins[name]
        features = given or extract_features(self.cache, origin, config, name)
        skipped = origin.corpus.skipped(origin.name) + load_skipped(features.folder / SKIPPED_FILE)
        total = len(skipped) + _count_utterances(features)
        require(total, f'the corpus\'s set "{name}" has no utterances. Check its lists of files.')
        # A held-out set may be so small that one bad utterance is more than its share.
        is_small_part = config.final.enabled and name in self.training_sets[1:]
        check_share(step, skipped, total, 1.0 if is_small_part else config.max_skipped)
        self.results.add_skipped(step, skipped)
        return features


def _check_tying(run: RunConfig, phones: PhoneSet) -> None:
    """Find what is wrong in any stage's topologies, roots, questions or table, before training."""
    classes = count_pdf_classes(run.hmm.topologies_of(phones))
    for name in run.stage_names:
        if isinstance(chain := run.stages[name], ChainStageConfig):
            tying_plan(chain, phones, run.hmm.share_variants)
        if (stage := run.gmm_stages.get(name)) is None:
            continue
        require(
            stage.source or stage.tree.is_monophone,
            f"stages.{name} is a flat start, which ties by monophone. "
            f"Move the settings of stages.{name}.tree to a later stage.",
        )
        TyingPlan(stage.tree, phones, classes, run.hmm.share_variants)


def _count_utterances(features: Artifact) -> int:
    return len(FeatureStore(features.folder).lengths)
