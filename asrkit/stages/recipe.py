"""Running a recipe: which steps there are, what each one reads, and where its results go."""

from pathlib import Path

from asrkit.devices import find_device
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.io.stored import Fields
from asrkit.parallel import available_cores, thread_budget
from asrkit.pipeline.cache import Artifact, Cache, exclusive
from asrkit.pipeline.publishing import check_is_ours, files_in, make_folder, publish
from asrkit.recognizer.folder import GRAPH_FILE, SEARCH_FILE, encode_search
from asrkit.search.backends import find_engine
from asrkit.stages.config import RunConfig
from asrkit.stages.corpus import import_corpus
from asrkit.stages.decoding import SCORES, SCORES_FILE, decode_set
from asrkit.stages.features import count_utterances, extract_features
from asrkit.stages.gmm.stage import MODEL_FOLDER, REPORT, REPORT_FILE, train_gmm
from asrkit.stages.language import GRAPH_REPORT_FILE, build_graph, prepare_grammar, prepare_language
from asrkit.stages.results import Results
from asrkit.stages.skipped import SKIPPED_FILE, TooManySkipped, check_share, load_skipped

_LOG_FOLDER = "log"


def run_recipe(config: RunConfig) -> Results:
    find_device(config.device)
    find_engine(config.search, find_device(config.device))
    out = Path(config.out).expanduser()
    names = list(config.stages)
    names = names[: names.index(config.until or names[-1]) + 1]
    published = (out / name / part for name in names for part in (MODEL_FOLDER, _LOG_FOLDER))
    for folder in [out / "data", *published]:
        check_is_ours(folder)
    cache_folder = Path(config.cache).expanduser() if config.cache else out / ".cache"
    make_folder(out, "out")
    make_folder(cache_folder, "cache")
    cache = Cache(cache_folder)
    results = Results(out, config.corpus.name)
    with exclusive(out / ".lock", str(out)), thread_budget(config.jobs or available_cores()):
        try:
            run = _Run(config, out, cache, results)
            for name in names:
                results.add_stage(name, run.stage(name))
        except TooManySkipped as error:
            results.add_skipped(error.step, error.skipped, quietly=True)
            raise
        finally:
            cache.digests.save()
    return results


class _Run:
    """Making one prepares every input, so that bad ones are found before any training."""

    def __init__(self, config: RunConfig, out: Path, cache: Cache, results: Results) -> None:
        self._config, self._out, self._cache, self._results = config, out, cache, results
        self._corpus = import_corpus(cache, config.corpus)
        files, sets = self._corpus.files, self._corpus.sets
        self._sets = [s for s in sets if s != "train"] if config.decode is None else config.decode
        for name in self._sets:
            require(name in sets, f'decode names "{name}", but the sets are {", ".join(sets)}.')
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

    def stage(self, name: str) -> Fields:
        """Train, decode and publish one stage, and return its figures."""
        config, features = self._config, self._features["train"]
        source = self._trained.get(config.stages[name].source)
        trained = train_gmm(self._cache, name, config, features, self._language, source)
        self._trained[name] = trained
        self._note_skipped(
            name, load_skipped(trained.folder / SKIPPED_FILE), count_utterances(features)
        )
        report = REPORT.read_json(trained.folder / REPORT_FILE)
        figures = {"seconds": round(trained.seconds, 2), "decode": {}}
        figures |= {key: report[key] for key in ("pdfs", "gaussians")}

        model = trained.folder / MODEL_FOLDER
        files: dict[str, Path | bytes] = {**files_in(model)}
        reports = {REPORT_FILE: trained.folder / REPORT_FILE}
        graph = None
        if self._grammar is not None:
            graph = build_graph(self._cache, name, model, self._grammar)
            files |= {
                GRAPH_FILE: graph.folder / GRAPH_FILE,
                SEARCH_FILE: encode_search(config.search),
            }
            reports[GRAPH_REPORT_FILE] = graph.folder / GRAPH_REPORT_FILE
            figures["graph_seconds"] = round(graph.seconds, 2)
        publish(self._out / name / MODEL_FOLDER, files)
        publish(self._out / name / _LOG_FOLDER, reports)
        if graph is not None:
            figures["decode"] = {s: self._decode(name, s, model, graph) for s in self._sets}
        return figures

    def _extract(self, name: str) -> Artifact:
        config = self._config
        device = find_device(config.device)
        features = extract_features(self._cache, self._corpus, name, config.features, device)
        skipped = self._corpus.skipped(name) + load_skipped(features.folder / SKIPPED_FILE)
        total = len(skipped) + count_utterances(features)
        require(total, f'the corpus\'s set "{name}" has no utterances. Check its lists of files.')
        self._note_skipped(f"set {name}", skipped, total)
        return features

    def _decode(self, stage: str, name: str, model: Path, graph: Artifact) -> Fields:
        step, features = f"{stage} decode {name}", self._features[name]
        references = self._corpus.references(name)
        decoded = decode_set(self._cache, step, self._config, model, graph, features, references)
        files = files_in(decoded.folder)
        self._note_skipped(step, load_skipped(files.pop(SKIPPED_FILE)), count_utterances(features))
        publish(self._out / stage / "decode" / name, files)
        scores = SCORES.read_json(decoded.folder / SCORES_FILE)
        del scores["sweep"]
        return {**scores, "seconds": round(decoded.seconds, 2)}

    def _note_skipped(self, step: str, skipped: list[Skipped], total: int) -> None:
        check_share(step, skipped, total, self._config.max_skipped)
        self._results.add_skipped(step, skipped)


def _input_file(key: str, given: str | None, of_corpus: Path | None) -> Path:
    if given is not None:
        return Path(given).expanduser()
    if of_corpus is None:
        raise AsrkitError(f"the corpus comes with no {key}. Give one with {key}=FILE.")
    return of_corpus
