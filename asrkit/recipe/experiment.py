"""What the stages of a run share, and how their models are decoded and published."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from asrkit.io.stored import Fields
from asrkit.model.folder import GRAPH_FILE, LM_FILE, SEARCH_FILE, encode_search
from asrkit.pipeline.cache import Artifact
from asrkit.pipeline.new_folder import Files
from asrkit.pipeline.publishing import files_in, publish, withdraw
from asrkit.ranks.world import by_leader
from asrkit.recipe.config import ON_THE_FLY, RESCORED, SweepConfig
from asrkit.recipe.evaluate.decoding import System, decode_set, rescore_set
from asrkit.recipe.evaluate.scoring import (
    SCORES,
    SCORES_FILE,
    EvaluationSet,
    PhoneScoring,
    References,
)
from asrkit.recipe.prepare.graphs import GRAPH_REPORT_FILE, build_graph
from asrkit.recipe.prepare.inputs import Inputs, PreparedLm
from asrkit.recipe.tuning import choose_weighting
from asrkit.search.config import SearchConfig
from asrkit.speech.skipped import SKIPPED_FILE
from asrkit.training.stages import LOG_FOLDER, MODEL_FOLDER, REPORT, REPORT_FILE, Trained

_SIZES = "pdfs", "gaussians", "substates", "parameters"


class Plan(NamedTuple):
    """What to do with a trained model. It gets a graph if there is an `lm`."""

    lm: PreparedLm | None
    search: SearchConfig
    sets: list[str]
    tuning: SweepConfig | None = None  # the weightings to choose among


class Experiment:
    """A run under way: its inputs, and what each stage has left so far, by the stage's name."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.config, self.cache, self.results = inputs.config, inputs.cache, inputs.results
        self.trained: dict[str, Trained] = {}
        self.searches: dict[str, SearchConfig] = {}  # after any tuning
        self.decoded: dict[str, dict[str, tuple[Artifact, EvaluationSet]]] = defaultdict(dict)

    def evaluate(self, name: str, trained: Artifact, plan: Plan) -> dict[str, Path | bytes]:
        """Publish a stage's model, and decode with it. Returns the model's files."""
        report = REPORT.read_json(trained.folder / REPORT_FILE)
        figures: Fields = {"seconds": round(trained.seconds, 2), "decode": {}}
        figures |= {key: report[key] for key in _SIZES if key in report}
        files: dict[str, Path | bytes] = {**files_in(trained.folder / MODEL_FOLDER)}
        logs = {REPORT_FILE: trained.folder / REPORT_FILE}
        self.searches[name] = plan.search
        if plan.lm is not None:
            system = self.system(name, trained, plan.lm)
            if plan.tuning is not None:
                self.searches[name] = self._tune(name, system, plan.tuning)
                system = system._replace(search=self.searches[name])
            files[SEARCH_FILE] = encode_search(system.search)
            files[LM_FILE] = plan.lm.table.folder / LM_FILE
            if plan.lm.grammar is not None:
                files[GRAPH_FILE] = system.graph.folder / GRAPH_FILE
                logs[GRAPH_REPORT_FILE] = system.graph.folder / GRAPH_REPORT_FILE
            if plan.lm.arpa is not None:
                logs[plan.lm.arpa.name] = plan.lm.arpa
            figures["graph_seconds"] = round(system.graph.seconds, 2)
        changed = self.publish_model(name, files)
        self.publish_logs(name, logs)
        if plan.lm is not None:
            for each in plan.sets:
                figures["decode"] |= self._decode(name, each, system, plan.lm.table)
        self.results.add_stage(name, figures, changed)
        return files

    def system(self, stage: str, trained: Artifact, lm: PreparedLm) -> System:
        """A stage's model with its graph, which is built if need be."""
        model = trained.folder / MODEL_FOLDER
        graph = build_graph(self.cache, stage, model, lm.grammar) if lm.grammar else lm.table
        return System(model, graph, self.searches[stage])

    def evaluation_set(self, name: str, system: System) -> EvaluationSet:
        features = self.inputs.for_model(name, system.model_folder)
        references = References(self.inputs.references[name], PhoneScoring.of(self.config))
        return EvaluationSet(features, references, self.config.sweep)

    def publish_model(self, stage: str, files: Files) -> bool:
        """Returns whether the model changed, in which case its earlier results are withdrawn."""
        folder = self.results.out / stage
        if changed := publish(folder / MODEL_FOLDER, files):
            for each in sorted(folder.glob("decode/*")):
                withdraw(each)
        return changed

    def publish_logs(self, stage: str, files: Files) -> bool:
        return publish(self.results.out / stage / LOG_FOLDER, files)

    def publish_set(self, stage: str, name: str, decoded: Artifact, data: EvaluationSet) -> Fields:
        """Returns the set's scores, as results.json lists them."""
        self.inputs.note_skipped(f"{stage} decode {name}", decoded, data.features)
        self.decoded[stage][name] = decoded, data
        files = files_in(decoded.folder)
        del files[SKIPPED_FILE]
        publish(self.results.out / stage / "decode" / name, files)
        scores = SCORES.read_json(decoded.folder / SCORES_FILE)
        del scores["sweep"]
        return {**scores, "seconds": round(decoded.seconds, 2)}

    def _tune(self, stage: str, system: System, sweep: SweepConfig) -> SearchConfig:
        name = str(self.inputs.tuning_set)
        data = self.evaluation_set(name, system)._replace(sweep=sweep)
        # Under the set's own name, so that if the weighting stays, its decoding is up to date.
        decoded = decode_set(self.cache, f"{stage} decode {name}", system, data)
        scores = SCORES.read_json(decoded.folder / SCORES_FILE)
        return by_leader(lambda: choose_weighting(scores["sweep"], scores["words"], system.search))

    def _decode(self, stage: str, name: str, system: System, lm: Artifact) -> dict[str, Fields]:
        """The scores of the set and of its twins."""
        step, data = f"{stage} decode {name}", self.evaluation_set(name, system)
        decoded = decode_set(self.cache, step, system, data)
        scores = {name: self.publish_set(stage, name, decoded, data)}
        if (large := self.inputs.rescore_lm) is not None:
            twin = rescore_set(self.cache, step + RESCORED, system, data, decoded, large)
            scores[name + RESCORED] = self.publish_set(stage, name + RESCORED, twin, data)
        if large and system.search.on_the_fly:
            twin = decode_set(self.cache, step + ON_THE_FLY, system, data, (large, lm))
            scores[name + ON_THE_FLY] = self.publish_set(stage, name + ON_THE_FLY, twin, data)
        return scores
