"""Decoding with a stage's model, and leaving the model and its results in the run's folder."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from asrkit.io.stored import Fields
from asrkit.model.folder import GRAPH_FILE, LM_FILE, SEARCH_FILE, encode_search, read_warps
from asrkit.pipeline.cache import Artifact, Cache
from asrkit.pipeline.publishing import files_in, publish, withdraw
from asrkit.ranks.world import by_leader
from asrkit.recipe.combination_config import CombineStageConfig
from asrkit.recipe.config import RunConfig, SweepConfig
from asrkit.recipe.evaluate.combination import combine_set
from asrkit.recipe.evaluate.decoding import SetInputs, System, decode_set, rescore_set
from asrkit.recipe.evaluate.evaluation import SCORES, SCORES_FILE
from asrkit.recipe.evaluate.graphs import GRAPH_REPORT_FILE, build_graph
from asrkit.recipe.evaluate.references import References
from asrkit.recipe.evaluate.untranscribed_labels import label_set
from asrkit.recipe.evaluate.words import VOCABULARY_FILE, WORDS_FOLDER, build_words, unknown_scores
from asrkit.recipe.phones.scoring import PhoneScoring
from asrkit.recipe.prepare.inputs import ON_THE_FLY, RESCORED, Inputs, Words
from asrkit.recipe.prepare.untranscribed import UNTRANSCRIBED
from asrkit.recipe.results import Results
from asrkit.recipe.tuning import choose_weighting
from asrkit.recipe.words_config import WordsStageConfig
from asrkit.search.config import SearchConfig
from asrkit.speech.skipped import SKIPPED_FILE
from asrkit.training.stages import LOG_FOLDER, MODEL_FOLDER, REPORT, REPORT_FILE

_SIZES = "pdfs", "gaussians", "substates", "parameters"


class Plan(NamedTuple):
    """What to do with a trained model. It gets a graph if there are `words`."""

    words: Words | None
    search: SearchConfig
    sets: list[str]
    tuning: SweepConfig | None = None  # the weightings to choose among


class Publisher:
    """`searches` has the settings that each stage decodes with, after any tuning."""

    def __init__(
        self, config: RunConfig, inputs: Inputs, cache: Cache, out: Path, results: Results
    ) -> None:
        self._config, self._inputs, self._cache = config, inputs, cache
        self._out, self._results = out, results
        self._decoded: dict[str, dict[str, tuple[Artifact, SetInputs]]] = defaultdict(dict)
        self.searches: dict[str, SearchConfig] = {}

    def complete(self, name: str, trained: Artifact, plan: Plan) -> dict[str, Path | bytes]:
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
        self.searches[name] = system.search if system else plan.search
        changed = self._publish_model(name, files)
        publish(self._out / name / LOG_FOLDER, reports)
        if system and plan.words:
            for each in plan.sets:
                figures["decode"] |= self._decode(name, each, system, plan.words.lm)
        self._results.add_stage(name, figures, changed)
        return files

    def combine(self, name: str, stage: CombineStageConfig) -> None:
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

    def change_words(self, name: str, stage: WordsStageConfig, trained: Artifact) -> None:
        inputs, source, config = self._inputs, str(stage.source), self._config
        text = inputs.corpus.references("train")
        if not stage.estimate:
            text = Path(stage.lm).expanduser() if stage.lm else inputs.arpa()
        built = build_words(self._cache, name, config, stage, trained.folder / MODEL_FOLDER, text)
        search, words = self.searches[source], built._replace(folder=built.folder / WORDS_FOLDER)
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

    def label(self, source: str, trained: Artifact) -> Artifact:
        inputs, model = self._inputs, trained.folder / MODEL_FOLDER
        assert inputs.words is not None
        graph = self._graph(source, model, inputs.words)
        system = System(model, graph, self.searches[source])
        features = inputs.warped(UNTRANSCRIBED, read_warps(model))
        return label_set(self._cache, f"{source} labels", system, features, inputs.rescore_lm)

    def open_weightings(self, name: str, search: SearchConfig) -> SweepConfig | None:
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

    def _graph(self, name: str, model: Path, words: Words) -> Artifact:
        return build_graph(self._cache, name, model, words.grammar) if words.grammar else words.lm

    def _publish_model(self, name: str, files: dict[str, Path | bytes]) -> bool:
        if changed := publish(self._out / name / MODEL_FOLDER, files):
            for folder in sorted((self._out / name).glob("decode/*")):
                withdraw(folder)
        return changed

    def _set_inputs(self, name: str, system: System) -> SetInputs:
        features = self._inputs.warped(name, read_warps(system.model_folder))
        references = References(self._inputs.references[name], PhoneScoring.of(self._config))
        return SetInputs(features, references)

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
        self._inputs.note_skipped(f"{stage} decode {name}", decoded, data.features)
        self._decoded[stage][name], files = (decoded, data), files_in(decoded.folder)
        del files[SKIPPED_FILE]
        publish(self._out / stage / "decode" / name, files)
        scores = SCORES.read_json(decoded.folder / SCORES_FILE)
        del scores["sweep"]
        return {**scores, "seconds": round(decoded.seconds, 2)}
