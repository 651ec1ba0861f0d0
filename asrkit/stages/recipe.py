"""Running a recipe: which steps there are, what each one reads, and where its results go."""

import logging
from dataclasses import replace
from pathlib import Path

from asrkit.errors import AsrkitError, Skipped, require, some_of
from asrkit.io.stored import Fields
from asrkit.parallel import available_cores, thread_budget
from asrkit.pipeline.cache import Artifact, Cache, exclusive
from asrkit.pipeline.publishing import check_is_ours, files_in, make_folder, publish, withdraw
from asrkit.ranks.joining import joined
from asrkit.ranks.world import by_leader, is_leader, world
from asrkit.recognizer.folder import GRAPH_FILE, SEARCH_FILE, encode_search
from asrkit.search.backends import choose_backend
from asrkit.search.config import SearchConfig
from asrkit.stages.config import RunConfig
from asrkit.stages.corpus import import_corpus
from asrkit.stages.decoding import SCORES, SCORES_FILE, decode_set
from asrkit.stages.feature_store import FeatureStore
from asrkit.stages.features import extract_features
from asrkit.stages.gmm.stage import MODEL_FOLDER, REPORT, REPORT_FILE, train_gmm
from asrkit.stages.graphs import GRAPH_REPORT_FILE, build_graph, prepare_grammar
from asrkit.stages.language import prepare_language
from asrkit.stages.results import Results
from asrkit.stages.skipped import SKIPPED_FILE, TooManySkipped, check_share, load_skipped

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
    """Making one prepares every input, so that bad ones are found before any training."""

    def __init__(self, config: RunConfig, out: Path, cache: Cache, results: Results) -> None:
        self._config, self._out, self._cache, self._results = config, out, cache, results
        self._corpus = import_corpus(cache, config.corpus)
        files, sets = self._corpus.files, self._corpus.sets
        chosen = config.decode.sets
        self._sets = [name for name in sets if name != "train"] if chosen is None else chosen
        for name in self._sets:
            require(
                name in sets, f'decode.sets names "{name}", but the sets are {", ".join(sets)}.'
            )
        dictionary = _input_file("lexicon", config.lexicon, files.lexicon)
        self._language = prepare_language(cache, dictionary, files.fillers, config.lang)
        self._grammar = None
        if self._sets or config.lm or files.lm:
            arpa = _input_file("lm", config.lm, files.lm)
            self._grammar = prepare_grammar(cache, arpa, self._language)
        self._features = {
            name: self._extract(name) for name in dict.fromkeys(["train", *self._sets])
        }
        self._trained: dict[str, Artifact] = {}
        manifests = (
            path for s in sets for path in (self._corpus.cuts(s), self._corpus.references(s))
        )
        publish(out / "data", {path.name: path for path in manifests})

    def stage(self, name: str, is_last: bool) -> None:
        """Train, decode and publish one stage. The last gets a graph even if it does not decode."""
        trained, decode = self._train(name), self._config.stages[name].decode
        report = REPORT.read_json(trained.folder / REPORT_FILE)
        figures = {"seconds": round(trained.seconds, 2), "decode": {}}
        figures |= {key: report[key] for key in ("pdfs", "gaussians")}
        search = self._config.search
        search = replace(search, lm_weight=decode.lm_weight or search.lm_weight)

        model, graph = trained.folder / MODEL_FOLDER, None
        files: dict[str, Path | bytes] = {**files_in(model)}
        reports = {REPORT_FILE: trained.folder / REPORT_FILE}
        if self._grammar is not None and (decode.enabled or is_last):
            graph = build_graph(self._cache, name, model, self._grammar)
            files |= {GRAPH_FILE: graph.folder / GRAPH_FILE, SEARCH_FILE: encode_search(search)}
            reports[GRAPH_REPORT_FILE] = graph.folder / GRAPH_REPORT_FILE
            figures["graph_seconds"] = round(graph.seconds, 2)
        if changed := publish(self._out / name / MODEL_FOLDER, files):
            for folder in sorted((self._out / name).glob("decode/*")):
                withdraw(folder)
        publish(self._out / name / _LOG_FOLDER, reports)
        if graph is not None and decode.enabled:
            figures["decode"] = {s: self._decode(name, s, search, model, graph) for s in self._sets}
        self._results.add_stage(name, figures, changed)

    def _train(self, name: str) -> Artifact:
        features, source = (
            self._features["train"],
            self._trained.get(self._config.stages[name].source),
        )
        trained = train_gmm(self._cache, name, self._config, features, self._language, source)
        self._note_skipped(name, load_skipped(trained.folder / SKIPPED_FILE), _size(features))
        self._trained[name] = trained
        return trained

    def _extract(self, name: str) -> Artifact:
        config = self._config.features
        features = extract_features(self._cache, self._corpus, name, config, world().device)
        skipped = self._corpus.skipped(name) + load_skipped(features.folder / SKIPPED_FILE)
        total = len(skipped) + _size(features)
        require(total, f'the corpus\'s set "{name}" has no utterances. Check its lists of files.')
        self._note_skipped(f"set {name}", skipped, total)
        return features

    def _decode(
        self, stage: str, name: str, search: SearchConfig, model: Path, graph: Artifact
    ) -> Fields:
        step, features = f"{stage} decode {name}", self._features[name]
        inputs = model, graph, features, self._corpus.references(name)
        decoded = decode_set(self._cache, step, search, self._config.sweep, *inputs)
        files = files_in(decoded.folder)
        self._note_skipped(step, load_skipped(files.pop(SKIPPED_FILE)), _size(features))
        publish(self._out / stage / "decode" / name, files)
        scores = SCORES.read_json(decoded.folder / SCORES_FILE)
        del scores["sweep"]
        return {**scores, "seconds": round(decoded.seconds, 2)}

    def _note_skipped(self, step: str, skipped: list[Skipped], total: int) -> None:
        check_share(step, skipped, total, self._config.max_skipped)
        self._results.add_skipped(step, skipped)


def _size(features: Artifact) -> int:
    return len(FeatureStore(features.folder).lengths)


def _input_file(key: str, given: str | None, of_corpus: Path | None) -> Path:
    if given is not None:
        return Path(given).expanduser()
    if of_corpus is None:
        raise AsrkitError(f"the corpus comes with no {key}. Give one with {key}=FILE.")
    return of_corpus
