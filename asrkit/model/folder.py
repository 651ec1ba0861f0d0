"""The model folder: the files that a model is stored in."""

import hashlib
import json
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import torch

from asrkit.errors import AsrkitError, require, some_of
from asrkit.graph.graph import Graph
from asrkit.io.stored import Format, parsing
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lm.lookup import load_lm_table, save_lm_table
from asrkit.model.model import Model
from asrkit.model.packing import pack, unpack
from asrkit.model.packing.classes import check_ports, pack_classes, unpack_classes
from asrkit.search.config import TREE, SearchConfig

MODEL = Format("asrkit-model", 5)
PARAMETERS = Format("asrkit-parameters", 1)
LEXICON = Format("asrkit-lexicon", 2)
GRAPH = Format("asrkit-graph", 2)
CLASSES = Format("asrkit-classes", 1)
SEARCH = Format("asrkit-search", 1)

MODEL_FILE, PARAMETERS_FILE, LEXICON_FILE = "model.json", "parameters.safetensors", "lexicon.json"
GRAPH_FILE, SEARCH_FILE, LM_FILE = "graph.safetensors", "search.json", "lm.safetensors"
CLASSES_FILE = "classes.safetensors"

_last_language: dict[bytes, Language] = {}


def save_model(model: Model, folder: Path) -> None:
    """Without the graph and the search settings, which a recipe adds as files of their own."""
    folder.mkdir(parents=True, exist_ok=True)
    fields, arrays, version = pack(model)
    PARAMETERS.write_arrays(folder / PARAMETERS_FILE, arrays)
    save_language(model.language, folder)
    replace(MODEL, version=version).write_json(folder / MODEL_FILE, fields)


def load_model(folder: Path, device: torch.device) -> Model:
    check_is_model(folder)
    fields = MODEL.read_json(folder / MODEL_FILE)
    arrays, _ = PARAMETERS.read_arrays(folder / PARAMETERS_FILE)
    with parsing(folder):
        model = unpack(fields, arrays, load_language(folder), device)
        if model.adaptation and model.adaptation.warping and not model.front_end.extractor.warps:
            raise ValueError("the model has VTLN, and its front end no warps")
        has_graph = (folder / GRAPH_FILE).exists()
        if has_graph or (folder / SEARCH_FILE).exists():
            model = replace(model, search=_load_search(folder / SEARCH_FILE))
        is_of_the_tree = model.search and model.search.backend == TREE
        return load_words(model, folder) if has_graph or is_of_the_tree else model


def load_words(model: Model, folder: Path) -> Model:
    """With whichever of a graph, a language model and classes the folder has."""
    with parsing(folder):
        classes, graph, lm = None, None, None
        if (folder / CLASSES_FILE).exists():
            with parsing(folder / CLASSES_FILE):
                classes = unpack_classes(
                    *CLASSES.read_arrays(folder / CLASSES_FILE), model.language
                )
        lexicon = (classes.language if classes else model.language).lexicon
        if (folder / GRAPH_FILE).exists():
            graph = load_graph(folder, lexicon)
            ids = graph.transition_ids
            if (model.transitions.pdfs[ids] + 1 != graph.labels)[graph.labels > 0].any():
                raise ValueError("the graph was built for another model")
            if classes is not None:
                check_ports(classes, graph)
        if (folder / LM_FILE).exists():
            lm = load_lm_table(folder / LM_FILE)
            if len(lm.symbols) != len(lexicon.words) + 1:
                raise ValueError("the language model was stored for another lexicon")
        return replace(model, graph=graph, graph_lm=lm, classes=classes)


def save_words(model: Model, folder: Path) -> None:
    """What `load_words` reads. Only a graph with classes needs the second version of its format."""
    if model.graph is not None:
        save_graph(model.graph, model.decoded_language.lexicon, folder, 2 if model.classes else 1)
    if model.graph_lm is not None:
        save_lm_table(model.graph_lm, folder / LM_FILE)
    if model.classes is not None:
        CLASSES.write_arrays(folder / CLASSES_FILE, *pack_classes(model.classes))


def read_warps(folder: Path) -> list[float]:
    """Those for which the model needs a copy of the base features."""
    return MODEL.read_json(folder / MODEL_FILE).get("warps", [])


def save_language(language: Language, folder: Path) -> None:
    LEXICON.write_json(folder / LEXICON_FILE, language.to_json(), indent=None)


def load_language(folder: Path) -> Language:
    """A large lexicon takes seconds to read, and every step of a recipe needs it."""
    path = folder / LEXICON_FILE
    with parsing(path):
        digest = hashlib.sha256(path.read_bytes()).digest()
        if (language := _last_language.get(digest)) is None:
            _last_language.clear()
            language = _last_language[digest] = Language.from_json(LEXICON.read_json(path))
        return language


def save_graph(graph: Graph, lexicon: Lexicon, folder: Path, version: int = 1) -> None:
    arrays = {"arcs": graph.arcs, "words": graph.words, "transition_ids": graph.transition_ids}
    replace(GRAPH, version=version).write_arrays(
        folder / GRAPH_FILE, arrays, {"states": graph.num_states, "words": _fingerprint(lexicon)}
    )


def load_graph(folder: Path, lexicon: Lexicon) -> Graph:
    arrays, fields = GRAPH.read_arrays(folder / GRAPH_FILE)
    with parsing(folder / GRAPH_FILE):
        graph = Graph(arrays["arcs"], arrays["words"], arrays["transition_ids"], fields["states"])
        count = graph.num_arcs
        shapes = graph.arcs.shape, graph.words.shape, graph.transition_ids.shape
        if shapes != ((count, 4), (count,), (count,)) or graph.arcs.dtype != np.int32:
            raise ValueError("its arrays do not fit together")
        if graph.num_states != graph.destinations.max() + 1 or graph.num_states > 2 * count:
            raise ValueError("its number of states does not fit its arcs")
        in_range = 0 <= graph.words.min() <= graph.words.max() <= len(lexicon.words)
        if fields["words"] != _fingerprint(lexicon) or not in_range:
            raise ValueError("the graph was built for another lexicon")
        return graph


def _fingerprint(lexicon: Lexicon) -> str:
    """Word ids are positions, so one word more in the lexicon would shift the graph's words."""
    return hashlib.sha256(json.dumps(lexicon.words).encode()).hexdigest()


def encode_search(config: SearchConfig) -> bytes:
    return SEARCH.encode(config.portable())


def _load_search(path: Path) -> SearchConfig:
    """Users edit this file, so a mistake in it is named like one in a recipe."""
    settings, defaults = SEARCH.read_json(path), asdict(SearchConfig())
    try:
        for key, value in settings.items():
            require(key in defaults, f'there is no setting "{key}".')
            kind = type(defaults[key])
            fits = isinstance(value, (int, float) if kind is float else kind)
            require(fits, f"search.{key} is {value!r}, but must be of type {kind.__name__}.")
        config = SearchConfig(**settings)
        config.validate()
    except AsrkitError as error:
        raise AsrkitError(f"{path}: {error} Correct the file.") from error
    return config


def check_is_model(folder: Path) -> None:
    if (folder / MODEL_FILE).is_file():
        return
    nearby = [*folder.glob(f"model/{MODEL_FILE}")] or sorted(folder.glob(f"*/model/{MODEL_FILE}"))
    advice = (
        "Give OUT/model of `asrkit train`, or a folder such as OUT/tri3/model of `asrkit run`, "
        "or en-us. The model comes before any audio or corpus."
    )
    if nearby:
        advice = f"Did you mean {some_of(str(path.parent) for path in nearby)}?"
    require(folder.exists(), f"{folder}: no such folder. {advice}")
    require(False, f"{folder}: this is not a model, as it has no {MODEL_FILE}. {advice}")
