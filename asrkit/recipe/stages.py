"""What running a stage does, with a class for each kind that `kinds.py` lists."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Generic, TypeVar, cast

from asrkit.encoder.pretrained import EncoderIdentity, identify
from asrkit.features.corruption import Playing
from asrkit.features.extractor import FeatureExtractor
from asrkit.io.stored import Fields
from asrkit.model.folder import SEARCH_FILE, encode_search, read_warps
from asrkit.pipeline.cache import Artifact
from asrkit.pipeline.publishing import files_in
from asrkit.ranks.world import by_leader, world
from asrkit.recipe.config import FINAL_STAGE, RunConfig
from asrkit.recipe.evaluate.decoding import System, combine_set, decode_set, label_set
from asrkit.recipe.evaluate.words import (
    VOCABULARY_FILE,
    WORDS_FOLDER,
    build_words,
    read_lists,
    unknown_scores,
)
from asrkit.recipe.experiment import Experiment, Plan
from asrkit.recipe.kinds import CombineStageConfig, Config, WordsStageConfig, kind_of
from asrkit.recipe.prepare.corpus import UNTRANSCRIBED
from asrkit.recipe.prepare.features import in_common, join_sets, take_subset
from asrkit.recipe.tuning import open_weightings
from asrkit.search.config import SearchConfig
from asrkit.training.chain.config import ChainStageConfig
from asrkit.training.chain.stage import store_filter_banks, train_chain
from asrkit.training.chain.start import Start, read_start
from asrkit.training.config import StageConfig
from asrkit.training.encoder.config import EncoderStageConfig
from asrkit.training.encoder.embeddings import encode_set
from asrkit.training.encoder.stage import train_encoder
from asrkit.training.gmm.config import GmmStageConfig, SubsetConfig
from asrkit.training.gmm.stage import train_gmm
from asrkit.training.nnet.config import AudioStageConfig, NetworkSequenceConfig, NetworkStageConfig
from asrkit.training.nnet.sequence_stage import train_network_sequence
from asrkit.training.nnet.stage import train_network
from asrkit.training.sequence.config import SequenceStageConfig
from asrkit.training.sequence.stage import after_iteration, train_sequence
from asrkit.training.sgmm.config import SgmmStageConfig
from asrkit.training.sgmm.stage import train_sgmm
from asrkit.training.stages import MODEL_FOLDER, REPORT, REPORT_FILE, Trained, TrainingData
from asrkit.training.targets import align_by_source

logger = logging.getLogger(__name__)

_LINEAR_VTLN_UTTERANCES = 200

AudioConfig = TypeVar("AudioConfig", bound=AudioStageConfig)


class Stage(ABC, Generic[Config]):
    """One stage of a run."""

    def __init__(self, experiment: Experiment, name: str, config: Config) -> None:
        self.experiment, self.name, self.config = experiment, name, config
        self.inputs, self.cache = experiment.inputs, experiment.cache

    @staticmethod
    def check(name: str, config: Any) -> None:
        """Read the stage's own files, so that a bad one is named before any training."""

    @abstractmethod
    def run(self) -> None:
        """Do the stage's steps, and publish its model and its results."""

    @property
    def source(self) -> Trained:
        return self.experiment.trained[str(self.config.source)]

    def with_own_weight(self, search: SearchConfig) -> SearchConfig:
        return replace(search, lm_weight=self.config.decode.lm_weight or search.lm_weight)


def stage_class(config: StageConfig) -> type[Stage[Any]]:
    return resolve_name(kind_of(config).stage)


def make_stage(experiment: Experiment, name: str) -> Stage[Any]:
    config = experiment.config.stages[name]
    return stage_class(config)(experiment, name, config)


def training_stage(experiment: Experiment, name: str) -> "TrainingStage[Any]":
    """A stage that is known to have a model."""
    return cast("TrainingStage[Any]", make_stage(experiment, name))


class TrainingStage(Stage[Config]):
    """A stage that trains a model, and decodes with it. A kind of it need only define `fit`."""

    @abstractmethod
    def fit(self, run: RunConfig, sets: list[str]) -> tuple[Artifact, TrainingData]:
        """The step that trains the model, and the speech that it used: `sets`, or the source's."""

    def run(self) -> None:
        self.experiment.evaluate(self.name, self.train(["train"]), self.plan())

    def train(self, sets: list[str]) -> Artifact:
        result, data = self.fit(self.experiment.config, sets)
        self.inputs.note_skipped(self.name, result, data.features)
        trained = Trained(result, data, result)
        if self.config.source and not self.config.iterations:  # it only keeps that model
            trained = self.source._replace(result=result)
        self.experiment.trained[self.name] = trained
        return result

    def retrain(self, name: str) -> Artifact:
        """The same kind of stage under that name, from this one's alignment of all the speech.

        A stage that keeps or builds on a model is applied again to that model, retrained.
        """
        source, earlier = self.name, 0.0
        if self.config.needs_retrained_source:
            source = f"{FINAL_STAGE} {self.config.source}"
            earlier = (
                training_stage(self.experiment, str(self.config.source)).retrain(source).seconds
            )
        again = type(self)(self.experiment, name, replace(self.for_all_speech(), source=source))
        trained = again.train(self.inputs.training_sets)
        return trained._replace(seconds=earlier + trained.seconds)

    def for_all_speech(self) -> Config:
        """The settings to retrain with."""
        return self.config

    def plan(self) -> Plan:
        """What to decode, and how. The last stage gets a graph even if it decodes nothing."""
        run, inputs, decodes = self.experiment.config, self.inputs, self.config.decode.enabled
        search = self.with_own_weight(run.search)
        sets = inputs.sets if decodes else []
        if run.final.enabled:  # which decodes the others, once all is chosen
            sets = [each for each in sets if each == inputs.tuning_set]
        lm = inputs.lm if decodes or self.name == run.stage_names[-1] else None
        tuning = open_weightings(run, self.name, search) if inputs.tuning_set in sets else None
        return Plan(lm, search, sets, tuning)


class GmmStage(TrainingStage[GmmStageConfig]):
    def fit(self, run: RunConfig, sets: list[str]) -> tuple[Artifact, TrainingData]:
        config, inputs = self.config, self.inputs
        data = TrainingData(self._features(sets, ()))
        if config.training_warps:
            data = data._replace(warped=self._features(sets, config.training_warps))
        if config.vtln.method == "linear":
            sample = inputs.warped(sets[0], config.vtln.warps, _LINEAR_VTLN_UTTERANCES)
            data = data._replace(warped_sample=sample)
        if config.unsupervised.enabled:
            data = data._replace(labels=self._labels(), trust=config.unsupervised)
        source = self.source.result if config.source else None
        return train_gmm(self.cache, self.name, run, config, data, inputs.language, source), data

    def for_all_speech(self) -> GmmStageConfig:
        return replace(self.config, subset=SubsetConfig())

    def _features(self, sets: list[str], warps: Sequence[float]) -> Artifact:
        """The stage's subset of the first set, and all of the others."""
        extractor = FeatureExtractor(self.experiment.config.features, warps)
        first = self.inputs.warped(sets[0], warps)
        first = take_subset(self.cache, first, extractor, self.config.subset)
        others = sets[1:] + [UNTRANSCRIBED] * self.config.unsupervised.enabled
        rest = [self.inputs.warped(name, warps) for name in others]
        return join_sets(self.cache, [first, *rest], extractor)

    def _labels(self) -> Artifact:
        """The untranscribed speech, as the source recognises it."""
        inputs, source = self.inputs, str(self.config.source)
        assert inputs.lm is not None
        system = self.experiment.system(source, self.source.result, inputs.lm)
        features = inputs.warped(UNTRANSCRIBED, read_warps(system.model_folder))
        return label_set(self.cache, f"{source} labels", system, features, inputs.rescore_lm)


class SgmmStage(TrainingStage[SgmmStageConfig]):
    def fit(self, run: RunConfig, sets: list[str]) -> tuple[Artifact, TrainingData]:
        return train_sgmm(self.cache, self.name, run, self.config, self.source), self.source.data


class SequenceStage(TrainingStage[SequenceStageConfig]):
    def fit(self, run: RunConfig, sets: list[str]) -> tuple[Artifact, TrainingData]:
        result = train_sequence(self.cache, self.name, run, self.config, self.source)
        return result, self.source.data

    def run(self) -> None:
        """Train and decode, and then decode any earlier iterations with the same weights."""
        super().run()
        trained = self.experiment.trained[self.name].result
        plan = self.plan()._replace(search=self.experiment.searches[self.name], tuning=None)
        for number in sorted(set(self.config.decode.iterations)):
            name = f"{self.name}.{number}"
            earlier = after_iteration(self.cache, name, trained, self.source.result, number)
            self.experiment.evaluate(name, earlier, plan)


class NetworkStage(TrainingStage[NetworkStageConfig]):
    def fit(self, run: RunConfig, sets: list[str]) -> tuple[Artifact, TrainingData]:
        """Trains on the sets as they are, and on a copy of them at each of the other speeds."""
        speeds = self.config.augment.speeds
        if speeds and (run.features.is_external or run.features.external_nodes()):
            logger.warning("%s: external features have no audio to change the speed of.", self.name)
            speeds = []

        def features(warps: Sequence[float], playing: Playing | None = None) -> Artifact:
            extractor = FeatureExtractor(run.features, warps)
            parts = [self.inputs.warped(name, extractor.warps, playing=playing) for name in sets]
            return join_sets(self.cache, parts, extractor)

        warps = read_warps(self.source.result.folder / MODEL_FOLDER)
        data = TrainingData(features(()), features(warps) if warps else None)
        played = [Playing(speed, self.config.augment, run.seed) for speed in speeds]
        copies = [data, *(TrainingData(features(warps, each)) for each in played)]
        return train_network(self.cache, self.name, run, self.config, self.source, copies), data


class AudioStage(TrainingStage[AudioConfig]):
    """A stage whose model has its own analysis of the audio.

    Each set is analysed by itself, so that training again on more finds most of it done.
    """

    def with_more_corpora(self, sets: list[str]) -> list[str]:
        roots = dict.fromkeys(self.config.more_corpora)
        return [*sets, *(self.inputs.added[root] for root in roots)]

    def speech(self, run: RunConfig, sets: list[str]) -> tuple[Artifact, Artifact]:
        """The sets' features, for the source to align, and their samples, frame for frame."""
        cache, inputs = self.cache, self.inputs
        warps = read_warps(self.source.result.folder / MODEL_FOLDER) if self.config.source else []
        extractor = FeatureExtractor(run.features, warps)
        framer = FeatureExtractor(run.features.as_samples())
        features = join_sets(cache, [inputs.warped(name, warps) for name in sets], extractor)
        samples = join_sets(cache, list(map(inputs.samples, sets)), framer)
        features = in_common(cache, features, samples, extractor)
        return features, in_common(cache, samples, features, framer)


class EncoderStage(AudioStage[EncoderStageConfig]):
    @staticmethod
    def check(name: str, config: EncoderStageConfig) -> None:
        _identify(config)

    def fit(self, run: RunConfig, sets: list[str]) -> tuple[Artifact, TrainingData]:
        config, cache, inputs = self.config, self.cache, self.inputs
        identity, sets = _identify(config), self.with_more_corpora(sets)
        features, samples = self.speech(run, sets)
        targets = align_by_source(cache, run, config.align, self.source, TrainingData(features))
        embeddings: list[Artifact] = []
        for name in () if identity.tuned_layers else sets:
            embeddings += encode_set(cache, name, inputs.samples(name), identity, config, run.seed)
        data = TrainingData(samples, copies=tuple(embeddings))
        result = train_encoder(cache, self.name, run, config, identity, self.source, data, targets)
        return result, data


def _identify(config: EncoderStageConfig) -> EncoderIdentity:
    return by_leader(lambda: identify(config.pretrained, world().device))


class ChainStage(AudioStage[ChainStageConfig]):
    @staticmethod
    def check(name: str, config: ChainStageConfig) -> None:
        if config.start is not None:
            read_start(config.start)

    def fit(self, run: RunConfig, sets: list[str]) -> tuple[Artifact, TrainingData]:
        config, cache, sets = self.config, self.cache, self.with_more_corpora(sets)
        data, targets = TrainingData(self.speech(run, sets)[0]), None
        if config.source:
            targets = align_by_source(cache, run, config.align, self.source, data)
        start = Start(run, config)
        banks = (
            store_filter_banks(cache, x, self.inputs.samples(x), start, config.augment, run.seed)
            for x in sets
        )
        data = data._replace(copies=sum(banks, ()))
        source = self.source.result if config.source else self.inputs.language
        aligner = None
        if config.source and not (run.features.is_external or run.features.external_nodes()):
            aligner = self.experiment.trained[config.aligner or config.source].result
        return train_chain(
            cache, self.name, run, config, start, source, aligner, data, targets
        ), data

    def retrain(self, name: str) -> Artifact:
        if self.config.source:
            return super().retrain(name)
        return ChainStage(self.experiment, name, self.config).train(self.inputs.training_sets)


class NetworkSequenceStage(TrainingStage[NetworkSequenceConfig]):
    def fit(self, run: RunConfig, sets: list[str]) -> tuple[Artifact, TrainingData]:
        result = train_network_sequence(self.cache, self.name, run, self.config, self.source)
        return result, self.source.data


class WordsStage(Stage[WordsStageConfig]):
    @staticmethod
    def check(name: str, config: WordsStageConfig) -> None:
        read_lists(name, config)

    def run(self) -> None:
        experiment, name, config = self.experiment, self.name, self.config
        text = self.inputs.corpus.references("train")
        if not config.estimate:
            text = Path(config.lm).expanduser() if config.lm else self.inputs.arpa()
        model = self.source.result.folder / MODEL_FOLDER
        built = build_words(self.cache, name, experiment.config, config, model, text)
        search = self.with_own_weight(experiment.searches[str(config.source)])
        graph = built._replace(folder=built.folder / WORDS_FOLDER)
        system = System(built.folder / MODEL_FOLDER, graph, search)
        files = files_in(system.model_folder) | files_in(graph.folder)
        changed = experiment.publish_model(name, {**files, SEARCH_FILE: encode_search(search)})
        report, vocabulary = REPORT.encode({"iterations": []}), built.folder / VOCABULARY_FILE
        experiment.publish_logs(name, {REPORT_FILE: report, VOCABULARY_FILE: vocabulary})
        figures: Fields = {"seconds": 0.0, "graph_seconds": round(built.seconds, 2), "decode": {}}
        for each in self.inputs.sets if config.decode.enabled else ():
            data = experiment.evaluation_set(each, system)
            decoded = decode_set(self.cache, f"{name} decode {each}", system, data)
            scores = experiment.publish_set(name, each, decoded, data)
            figures["decode"][each] = scores | {"unknown": unknown_scores(config, built, decoded)}
        experiment.results.add_stage(name, figures, changed)


class CombineStage(Stage[CombineStageConfig]):
    def run(self) -> None:
        experiment, name, config = self.experiment, self.name, self.config
        figures: Fields = {"seconds": 0.0, "decode": {}}
        sources = [experiment.decoded[source] for source in config.sources]
        for each, (_, data) in sources[0].items():
            if config.decode.enabled and all(each in source for source in sources):
                step, parts = f"{name} decode {each}", [source[each][0] for source in sources]
                joined = combine_set(
                    self.cache, step, parts, config.weights, data, self.inputs.language
                )
                figures["decode"][each] = experiment.publish_set(name, each, joined, data)
        report = REPORT.encode({"sources": config.sources, "iterations": []})
        changed = experiment.publish_logs(name, {REPORT_FILE: report})
        experiment.results.add_stage(name, figures, changed)
