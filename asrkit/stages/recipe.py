"""Running a recipe: which steps there are, what each one reads, and where its results go."""

import logging
from dataclasses import replace
from pathlib import Path

from asrkit.errors import some_of
from asrkit.io.stored import Fields
from asrkit.parallel import available_cores, thread_budget
from asrkit.pipeline.cache import Artifact, Cache, exclusive
from asrkit.pipeline.publishing import check_is_ours, files_in, make_folder, publish, withdraw
from asrkit.ranks.joining import joined
from asrkit.ranks.world import by_leader, is_leader
from asrkit.recognizer.folder import GRAPH_FILE, LM_FILE, SEARCH_FILE, encode_search
from asrkit.search.backends import choose_backend
from asrkit.stages.config import RunConfig
from asrkit.stages.decoding import SetInputs, System, decode_set, rescore_set
from asrkit.stages.evaluation import SCORES, SCORES_FILE
from asrkit.stages.gmm.stage import MODEL_FOLDER, REPORT, REPORT_FILE, train_gmm
from asrkit.stages.graphs import GRAPH_REPORT_FILE, build_graph
from asrkit.stages.inputs import ON_THE_FLY, RESCORED, Inputs, count_utterances
from asrkit.stages.results import Results
from asrkit.stages.skipped import SKIPPED_FILE, TooManySkipped, check_share, load_skipped
from asrkit.stages.subsets import take_subset

logger = logging.getLogger(__name__)

_LOG_FOLDER = "log"


def run_recipe(config: RunConfig) -> Results | None:
    """Every rank calls this, and the leader gets the results."""
    with joined(config.device, config.timeout_minutes) as here:
        choose_backend(config.search.backend, here.device)
        out, names = Path(config.out).expanduser(), list(config.stages)
        names = names[: names.index(config.until or names[-1]) + 1]
        cache = Cache(by_leader(lambda: _make_folders(config, out, names)))
        jobs = config.jobs or max(available_cores() // here.local_size, 1)
        with exclusive(out / ".lock", str(out)), thread_budget(jobs):
            results = Results(out, config.corpus.name)
            try:
                run = _Run(config, out, cache, results)
                for name in names:
                    run.stage(name, is_last=name == names[-1])
            except TooManySkipped as error:
                results.add_skipped(error.step, error.skipped, quietly=True)
                raise
            finally:
                cache.digests.save()
        _warn_of_stale_stages(out, results)
        return results if is_leader() else None


def _make_folders(config: RunConfig, out: Path, stages: list[str]) -> Path:
    """Returns the cache's folder."""
    published = (out / name / part for name in stages for part in (MODEL_FOLDER, _LOG_FOLDER))
    for folder in [out / "data", *published]:
        check_is_ours(folder)
    cache = Path(config.cache).expanduser() if config.cache else out / ".cache"
    make_folder(out, "out")
    make_folder(cache, "cache")
    return cache


def _warn_of_stale_stages(out: Path, results: Results) -> None:
    stages = {path.parents[1].name for path in out.glob(f"*/{_LOG_FOLDER}/{REPORT_FILE}")}
    if stale := sorted(stages - results.listed):
        logger.warning("%s: %s came from an earlier run, on other settings.", out, some_of(stale))


class _Run:
    def __init__(self, config: RunConfig, out: Path, cache: Cache, results: Results) -> None:
        self._config, self._out, self._cache, self._results = config, out, cache, results
        self._inputs = Inputs(config, cache, results)
        self._trained: dict[str, Artifact] = {}
        publish(out / "data", self._inputs.manifests())

    def stage(self, name: str, is_last: bool) -> None:
        """Train, decode and publish one stage. The last gets a graph even if it does not decode."""
        trained, decode = self._train(name), self._config.stages[name].decode
        report = REPORT.read_json(trained.folder / REPORT_FILE)
        figures: Fields = {"seconds": round(trained.seconds, 2), "decode": {}}
        figures |= {key: report[key] for key in ("pdfs", "gaussians")}
        search, grammar, lm = self._config.search, self._inputs.grammar, self._inputs.lm
        search = replace(search, lm_weight=decode.lm_weight or search.lm_weight)

        model, graph = trained.folder / MODEL_FOLDER, None
        files: dict[str, Path | bytes] = {**files_in(model)}
        reports = {REPORT_FILE: trained.folder / REPORT_FILE}
        if grammar and lm and (decode.enabled or is_last):
            graph = build_graph(self._cache, name, model, grammar)
            files |= {GRAPH_FILE: graph.folder / GRAPH_FILE, SEARCH_FILE: encode_search(search)}
            files[LM_FILE] = lm.folder / LM_FILE
            reports[GRAPH_REPORT_FILE] = graph.folder / GRAPH_REPORT_FILE
            figures["graph_seconds"] = round(graph.seconds, 2)
        if changed := publish(self._out / name / MODEL_FOLDER, files):
            for folder in sorted((self._out / name).glob("decode/*")):
                withdraw(folder)
        publish(self._out / name / _LOG_FOLDER, reports)
        if graph is not None and decode.enabled:
            for each in self._inputs.sets:
                figures["decode"] |= self._decode(name, each, System(model, graph, search))
        self._results.add_stage(name, figures, changed)

    def _train(self, name: str) -> Artifact:
        config, inputs = self._config, self._inputs
        stage = config.stages[name]
        features = take_subset(self._cache, inputs.features["train"], config.features, stage.subset)
        source = self._trained.get(stage.source)
        trained = train_gmm(self._cache, name, config, features, inputs.language, source)
        self._note_skipped(name, trained, features)
        self._trained[name] = trained
        return trained

    def _decode(self, stage: str, name: str, system: System) -> dict[str, Fields]:
        """The scores of the set and of its twins."""
        inputs, step = self._inputs, f"{stage} decode {name}"
        data = SetInputs(inputs.features[name], inputs.corpus.references(name))
        setting = system, data, self._config.sweep
        decoded = decode_set(self._cache, step, *setting)
        scores = {name: self._publish_set(stage, name, decoded, data)}
        if (large := inputs.rescore_lm) is not None:
            twin = rescore_set(self._cache, step + RESCORED, *setting, decoded, large)
            scores[name + RESCORED] = self._publish_set(stage, name + RESCORED, twin, data)
        if large and inputs.lm and system.search.on_the_fly:
            twin = decode_set(self._cache, step + ON_THE_FLY, *setting, (large, inputs.lm))
            scores[name + ON_THE_FLY] = self._publish_set(stage, name + ON_THE_FLY, twin, data)
        return scores

    def _publish_set(self, stage: str, name: str, decoded: Artifact, data: SetInputs) -> Fields:
        self._note_skipped(f"{stage} decode {name}", decoded, data.features)
        files = files_in(decoded.folder)
        del files[SKIPPED_FILE]
        publish(self._out / stage / "decode" / name, files)
        scores = SCORES.read_json(decoded.folder / SCORES_FILE)
        del scores["sweep"]
        return {**scores, "seconds": round(decoded.seconds, 2)}

    def _note_skipped(self, step: str, result: Artifact, features: Artifact) -> None:
        skipped = load_skipped(result.folder / SKIPPED_FILE)
        check_share(step, skipped, count_utterances(features), self._config.max_skipped)
        self._results.add_skipped(step, skipped)
