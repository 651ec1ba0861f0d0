"""The stages of a run: which steps each has, what they read, and where its results go."""

import logging
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from asrkit.features.extractor import FeatureExtractor
from asrkit.io.stored import Fields
from asrkit.pipeline.cache import Artifact, Cache
from asrkit.pipeline.publishing import files_in, publish, withdraw
from asrkit.ranks.world import by_leader, is_leader
from asrkit.recognizer.folder import GRAPH_FILE, LM_FILE, SEARCH_FILE, encode_search, read_warps
from asrkit.search.config import SearchConfig
from asrkit.stages.combination import combine_set
from asrkit.stages.combination_config import CombineStageConfig
from asrkit.stages.config import FINAL_MODEL, FINAL_STAGE, RunConfig, SweepConfig
from asrkit.stages.corpus import ImportedCorpus
from asrkit.stages.decoding import SetInputs, System, decode_set, rescore_set
from asrkit.stages.evaluation import SCORES, SCORES_FILE
from asrkit.stages.gmm.config import GmmStageConfig, SubsetConfig
from asrkit.stages.gmm.stage import train_gmm
from asrkit.stages.graphs import GRAPH_REPORT_FILE, build_graph
from asrkit.stages.inputs import ON_THE_FLY, RESCORED, Inputs, Words, count_utterances
from asrkit.stages.nnet.config import NetworkSequenceConfig, NetworkStageConfig
from asrkit.stages.nnet.sequence_stage import train_network_sequence
from asrkit.stages.nnet.stage import train_network
from asrkit.stages.results import Conclusion, Results
from asrkit.stages.sequence.config import SequenceStageConfig
from asrkit.stages.sequence.stage import after_iteration, train_sequence
from asrkit.stages.sgmm.config import SgmmStageConfig
from asrkit.stages.sgmm.stage import train_sgmm
from asrkit.stages.skipped import SKIPPED_FILE, check_share, load_skipped
from asrkit.stages.stage_config import StageConfig
from asrkit.stages.trained import MODEL_FOLDER, REPORT, REPORT_FILE, Trained, TrainingData
from asrkit.stages.training_data import gather_data, gather_speeds
from asrkit.stages.tuning import choose_stage, choose_weighting
from asrkit.stages.untranscribed import UNTRANSCRIBED, label_set
from asrkit.stages.vocabulary import PREDICTED_FILE, UNKNOWN_FILE, tell_of_new_words
from asrkit.stages.words import (
    VOCABULARY_FILE,
    WORDS_FOLDER,
    build_words,
    read_lists,
    unknown_scores,
)
from asrkit.stages.words_config import WordsStageConfig

logger = logging.getLogger(__name__)

LOG_FOLDER = "log"
_SIZES = "pdfs", "gaussians", "substates", "parameters"
# The stages that go on from their source, on its speech.
_FURTHER: dict[type, Any] = {
    SgmmStageConfig: train_sgmm,
    SequenceStageConfig: train_sequence,
    NetworkSequenceConfig: train_network_sequence,
}


class _Plan(NamedTuple):
    """What to do with a trained model. It gets a graph if there are `words`."""

    words: Words | None
    search: SearchConfig
    sets: list[str]
    tuning: SweepConfig | None = None  # the weightings to choose among


class Run:
    def __init__(
        self, config: RunConfig, corpus: ImportedCorpus, out: Path, cache: Cache, results: Results
    ) -> None:
        self._config, self._out, self._cache, self._results = config, out, cache, results
        for name in config.stage_names:
            if isinstance(stage := config.stages[name], WordsStageConfig):
                read_lists(name, stage)  # so that a bad file is named before any training
        self._inputs = inputs = Inputs(config, corpus, cache, results)
        self._trained: dict[str, Trained] = {}
        self._decoded: dict[str, dict[str, tuple[Artifact, SetInputs]]] = defaultdict(dict)
        self._searches: dict[str, SearchConfig] = {}
        lists = (PREDICTED_FILE, UNKNOWN_FILE) if inputs.has_new_words else ()
        files = {f"words.{name}": inputs.language.folder / name for name in lists}
        publish(out / "data", inputs.manifests() | files)
        if lists:
            tell_of_new_words(inputs.language, *(out / "data" / name for name in files))

    def stage(self, name: str, is_last: bool) -> None:
        """Train, decode and publish one stage. The last gets a graph even if it does not decode."""
        config, inputs = self._config, self._inputs
        stage = config.stages[name]
        if isinstance(stage, CombineStageConfig):
            self._combine(name, stage)
            return
        if isinstance(stage, WordsStageConfig):
            self._change_words(name, stage)
            return
        trained = self._train(name, stage, ["train"])
        search = replace(config.search, lm_weight=stage.decode.lm_weight or config.search.lm_weight)
        sets = inputs.sets if stage.decode.enabled else []
        if config.final.enabled:  # which decodes the others, once all is chosen
            sets = [each for each in sets if each == inputs.tuning_set]
        words = inputs.words if stage.decode.enabled or is_last else None
        tuning = self._open_weightings(name, search) if inputs.tuning_set in sets else None
        plan = _Plan(words, search, sets, tuning)
        self._complete(name, trained, plan)
        if isinstance(stage, SequenceStageConfig):
            source = self._trained[str(stage.source)].result
            for number in sorted(set(stage.decode.iterations)):
                then = after_iteration(self._cache, f"{name}.{number}", trained, source, number)
                self._complete(
                    f"{name}.{number}",
                    then,
                    plan._replace(search=self._searches[name], tuning=None),
                )

    def finish(self) -> None:
        """Give the best stage the speech and the words that were held out, and score the result."""
        config, inputs, held_out = self._config, self._inputs, self._inputs.tuning_set
        decoded = {name: figures["decode"] for name, figures in self._results.stages.items()}
        names = [name for name in config.stage_names if name in self._trained]
        scores = {name: decoded[name][held_out] for name in names if held_out in decoded[name]}
        ending = config.stages[config.stage_names[-1]]
        parts = ending.sources if isinstance(ending, CombineStageConfig) else []
        best = last = next((name for name in parts if name in names), names[-1])
        if last in scores and "until" in config.automatic:
            best = choose_stage(scores)
        if best != last and is_leader():
            logger.info("%s did better than %s on the held-out speech, so it is kept", best, last)
        retrains = config.final.retrain and len(inputs.training_sets) > 1
        trained, words = self._trained[best].result, inputs.words
        if retrains:
            trained = self._retrain(best)
        if config.estimate_lm.enabled and len(inputs.training_sets) > 1:
            words = inputs.prepare_words(inputs.training_sets)
        search, sets = self._searches[best], [name for name in inputs.sets if name != held_out]
        seconds = trained.seconds if retrains else 0.0
        plan = _Plan(words, search, sets)
        files = self._complete(FINAL_STAGE, trained._replace(seconds=seconds), plan)
        publish(self._out / FINAL_MODEL, files)
        held_out = held_out if best in scores else None
        self._results.conclusion = Conclusion(
            best,
            held_out,
            has_new_speakers=held_out is not None and inputs.has_new_speakers(held_out),
            is_tuned=self._open_weightings(best, search) is not None,
            is_retrained=retrains,
            lm_weight=search.lm_weight,
            word_penalty=search.word_penalty,
            has_graph=words is not None,
        )

    def _retrain(self, source: str, name: str = FINAL_STAGE) -> Artifact:
        """The same kind of stage again, from its own alignment of all the speech.

        A stage that keeps or builds on a model is applied again to that model, retrained.
        """
        stage, earlier = self._config.stages[source], 0.0
        if stage.needs_retrained_source:
            source = f"{FINAL_STAGE} {stage.source}"
            earlier = self._retrain(stage.source, source).seconds
        if isinstance(stage, GmmStageConfig):
            stage = replace(stage, subset=SubsetConfig())
        trained = self._train(name, replace(stage, source=source), self._inputs.training_sets)
        return trained._replace(seconds=earlier + trained.seconds)

    def _train(self, name: str, stage: StageConfig, sets: list[str]) -> Artifact:
        setting, source = (self._cache, name, self._config), self._trained.get(stage.source or "")
        if isinstance(stage, GmmStageConfig):
            data = gather_data(self._cache, self._inputs, self._config.features, stage, sets)
            if stage.unsupervised.enabled:
                data = data._replace(
                    labels=self._label(str(stage.source)), trust=stage.unsupervised
                )
            result = train_gmm(
                *setting, stage, data, self._inputs.language, source and source.result
            )
        elif isinstance(stage, NetworkStageConfig):
            assert source is not None
            copies = self._copies(name, stage, source, sets)
            data, result = copies[0], train_network(*setting, stage, source, copies)
        else:
            assert source is not None
            data, result = source.data, _FURTHER[type(stage)](*setting, stage, source)
        self._note_skipped(name, result, data.features)
        kept = None if stage.iterations or source is None else source._replace(result=result)
        self._trained[name] = kept or Trained(result, data, result)
        return result

    def _copies(
        self, name: str, stage: NetworkStageConfig, source: Trained, sets: list[str]
    ) -> list[TrainingData]:
        features, speeds = self._config.features, stage.augment.speeds
        if speeds and (features.is_external or features.external_nodes()):
            logger.warning("%s: external features have no audio to change the speed of.", name)
            speeds = []
        extractor = FeatureExtractor(features, read_warps(source.result.folder / MODEL_FOLDER))
        return gather_speeds(self._cache, self._inputs, extractor, speeds, sets)

    def _combine(self, name: str, stage: CombineStageConfig) -> None:
        figures: Fields = {"seconds": 0.0, "decode": {}}
        first, *others = (self._decoded[source] for source in stage.sources)
        shared = [each for each in first if all(each in other for other in others)]
        for each in shared if stage.decode.enabled else ():
            parts, (data, *_) = zip(*(self._decoded[s][each] for s in stage.sources), strict=True)
            setting = stage.weights, data.references, self._inputs.language, self._config.sweep
            joined = combine_set(self._cache, f"{name} decode {each}", list(parts), *setting)
            figures["decode"][each] = self._publish_set(name, each, joined, data)
        report = REPORT.encode({"sources": stage.sources, "iterations": []})
        changed = publish(self._out / name / LOG_FOLDER, {REPORT_FILE: report})
        self._results.add_stage(name, figures, changed)

    def _change_words(self, name: str, stage: WordsStageConfig) -> None:
        inputs, source, config = self._inputs, str(stage.source), self._config
        text = inputs.corpus.references("train")
        if not stage.estimate:
            text = Path(stage.lm).expanduser() if stage.lm else inputs.arpa()
        trained = self._trained[source].result.folder / MODEL_FOLDER
        built = build_words(self._cache, name, config, stage, trained, text)
        search, words = self._searches[source], built._replace(folder=built.folder / WORDS_FOLDER)
        search = replace(search, lm_weight=stage.decode.lm_weight or search.lm_weight)
        system = System(built.folder / MODEL_FOLDER, words, search)
        files = files_in(system.model_folder) | files_in(words.folder)
        changed = self._publish_model(name, {**files, SEARCH_FILE: encode_search(search)})
        report, listed = REPORT.encode({"iterations": []}), built.folder / VOCABULARY_FILE
        publish(self._out / name / LOG_FOLDER, {REPORT_FILE: report, VOCABULARY_FILE: listed})
        figures: Fields = {"seconds": 0.0, "graph_seconds": round(built.seconds, 2), "decode": {}}
        for each in inputs.sets if stage.decode.enabled else ():
            data = self._set_inputs(each, system)
            decoded = decode_set(self._cache, f"{name} decode {each}", system, data, config.sweep)
            scores = self._publish_set(name, each, decoded, data)
            figures["decode"][each] = scores | {"unknown": unknown_scores(stage, built, decoded)}
        self._results.add_stage(name, figures, changed)

    def _graph(self, name: str, model: Path, words: Words) -> Artifact:
        return build_graph(self._cache, name, model, words.grammar) if words.grammar else words.lm

    def _publish_model(self, name: str, files: dict[str, Path | bytes]) -> bool:
        if changed := publish(self._out / name / MODEL_FOLDER, files):
            for folder in sorted((self._out / name).glob("decode/*")):
                withdraw(folder)
        return changed

    def _label(self, source: str) -> Artifact:
        inputs, model = self._inputs, self._trained[source].result.folder / MODEL_FOLDER
        assert inputs.words is not None
        graph = self._graph(source, model, inputs.words)
        system = System(model, graph, self._searches[source])
        features = inputs.warped(UNTRANSCRIBED, read_warps(model))
        return label_set(self._cache, f"{source} labels", system, features, inputs.rescore_lm)

    def _set_inputs(self, name: str, system: System) -> SetInputs:
        features = self._inputs.warped(name, read_warps(system.model_folder))
        return SetInputs(features, self._inputs.references[name])

    def _open_weightings(self, name: str, search: SearchConfig) -> SweepConfig | None:
        """The sweep, as far as the settings leave a choice."""
        config = self._config
        has_own = config.stages[name].decode.lm_weight is not None
        key = f"stages.{name}.decode.lm_weight" if has_own else "search.lm_weight"
        weight, penalty = (each in config.automatic for each in (key, "search.word_penalty"))
        sweep = SweepConfig(
            config.sweep.lm_weights if weight else [search.lm_weight],
            config.sweep.word_penalties if penalty else [search.word_penalty],
        )
        return sweep if weight or penalty else None

    def _complete(self, name: str, trained: Artifact, plan: _Plan) -> dict[str, Path | bytes]:
        """Returns the files of the model that it published."""
        report = REPORT.read_json(trained.folder / REPORT_FILE)
        figures: Fields = {"seconds": round(trained.seconds, 2), "decode": {}}
        figures |= {key: report[key] for key in _SIZES if key in report}
        model, system = trained.folder / MODEL_FOLDER, None
        files: dict[str, Path | bytes] = {**files_in(model)}
        reports = {REPORT_FILE: trained.folder / REPORT_FILE}
        if plan.words is not None:
            graph = self._graph(name, model, plan.words)
            system = System(model, graph, plan.search)
            if plan.tuning is not None:
                system = self._tuned(name, system, plan.tuning)
            files[SEARCH_FILE] = encode_search(system.search)
            files[LM_FILE] = plan.words.lm.folder / LM_FILE
            if plan.words.grammar is not None:
                files[GRAPH_FILE] = graph.folder / GRAPH_FILE
                reports[GRAPH_REPORT_FILE] = graph.folder / GRAPH_REPORT_FILE
            if (arpa := plan.words.arpa) is not None:
                reports[arpa.name] = arpa
            figures["graph_seconds"] = round(graph.seconds, 2)
        self._searches[name] = system.search if system else plan.search
        changed = self._publish_model(name, files)
        publish(self._out / name / LOG_FOLDER, reports)
        if system and plan.words:
            for each in plan.sets:
                figures["decode"] |= self._decode(name, each, system, plan.words.lm)
        self._results.add_stage(name, figures, changed)
        return files

    def _tuned(self, stage: str, system: System, sweep: SweepConfig) -> System:
        name = str(self._inputs.tuning_set)
        data = self._set_inputs(name, system)
        # Under the set's own name, so that if the weighting stays, its decoding is up to date.
        decoded = decode_set(self._cache, f"{stage} decode {name}", system, data, sweep)
        scores = SCORES.read_json(decoded.folder / SCORES_FILE)
        swept = scores["sweep"], scores["words"]
        return system._replace(search=by_leader(lambda: choose_weighting(*swept, system.search)))

    def _decode(self, stage: str, name: str, system: System, lm: Artifact) -> dict[str, Fields]:
        """The scores of the set and of its twins."""
        inputs, step = self._inputs, f"{stage} decode {name}"
        data = self._set_inputs(name, system)
        setting = system, data, self._config.sweep
        decoded = decode_set(self._cache, step, *setting)
        scores = {name: self._publish_set(stage, name, decoded, data)}
        if (large := inputs.rescore_lm) is not None:
            twin = rescore_set(self._cache, step + RESCORED, *setting, decoded, large)
            scores[name + RESCORED] = self._publish_set(stage, name + RESCORED, twin, data)
        if large and system.search.on_the_fly:
            twin = decode_set(self._cache, step + ON_THE_FLY, *setting, (large, lm))
            scores[name + ON_THE_FLY] = self._publish_set(stage, name + ON_THE_FLY, twin, data)
        return scores

    def _publish_set(self, stage: str, name: str, decoded: Artifact, data: SetInputs) -> Fields:
        self._note_skipped(f"{stage} decode {name}", decoded, data.features)
        self._decoded[stage][name], files = (decoded, data), files_in(decoded.folder)
        del files[SKIPPED_FILE]
        publish(self._out / stage / "decode" / name, files)
        scores = SCORES.read_json(decoded.folder / SCORES_FILE)
        del scores["sweep"]
        return {**scores, "seconds": round(decoded.seconds, 2)}

    def _note_skipped(self, step: str, result: Artifact, features: Artifact) -> None:
        skipped = load_skipped(result.folder / SKIPPED_FILE)
        check_share(step, skipped, count_utterances(features), self._config.max_skipped)
        self._results.add_skipped(step, skipped)
