"""The model folder: the files that a model and its search settings are stored in."""

import hashlib
from dataclasses import asdict, replace
from pathlib import Path
from weakref import WeakKeyDictionary

import torch

from asrkit.acoustic.kinds import KINDS
from asrkit.errors import AsrkitError, require, some_of
from asrkit.features.config import FeatureConfig
from asrkit.io.stored import Format, parsing
from asrkit.kernels.collector import without_collector
from asrkit.lang.language import Language
from asrkit.model.model import Model, pack_model, unpack_model
from asrkit.model.upgrades import upgrade_lexicon, upgrade_model
from asrkit.search.config import SearchConfig

MODEL = Format("asrkit-model", 6, upgrade_model)
PARAMETERS = Format("asrkit-parameters", 1)
LEXICON = Format("asrkit-lexicon", 2, upgrade_lexicon)
SEARCH = Format("asrkit-search", 1)
MODEL_FILE, PARAMETERS_FILE, LEXICON_FILE = "model.json", "parameters.safetensors", "lexicon.json"
GRAPH_FILE, SEARCH_FILE, LM_FILE = "graph.safetensors", "search.json", "lm.safetensors"
CLASSES_FILE, PACKED_LM_FILE = "classes.safetensors", "packed_lm.safetensors"

_last_language: dict[str, Language] = {}
_digests: WeakKeyDictionary[Language, str] = WeakKeyDictionary()


def save_model(model: Model, folder: Path) -> None:
    """Write the trained parts. A search space and search settings are files of their own."""
    folder.mkdir(parents=True, exist_ok=True)
    fields, arrays = pack_model(model)
    PARAMETERS.write_arrays(folder / PARAMETERS_FILE, arrays)
    save_language(model.language, folder)
    MODEL.write_json(folder / MODEL_FILE, fields)


def load_model(folder: Path, device: torch.device | str = "cpu") -> Model:
    check_is_model(folder)
    fields = MODEL.read_json(folder / MODEL_FILE)
    arrays, _ = PARAMETERS.read_arrays(folder / PARAMETERS_FILE)
    with parsing(folder):
        if "vtln" in fields and not fields["warps"]:  # which only a checkpoint may have
            raise ValueError("the model has VTLN, and its front end no warps")
        return unpack_model(fields, arrays, load_language(folder), torch.device(device))


def read_warps(folder: Path) -> list[float]:
    """The warps for which the model needs a copy of the base features."""
    return MODEL.read_json(folder / MODEL_FILE)["warps"]


def read_own_features(folder: Path) -> FeatureConfig | None:
    """The model's base features, if it is a kind that does not take those of its run."""
    fields = MODEL.read_json(folder / MODEL_FILE)
    has_own = KINDS[fields["kind"]].has_own_features
    return FeatureConfig(**fields["features"]) if has_own else None


def save_language(language: Language, folder: Path) -> None:
    LEXICON.write_json(folder / LEXICON_FILE, language.to_json(), indent=None)


def load_language(folder: Path) -> Language:
    """The latest is remembered: a large lexicon takes seconds, and every step needs it."""
    path = folder / LEXICON_FILE
    with parsing(path):
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        if (language := _last_language.get(digest)) is None:
            _last_language.clear()
            with without_collector():
                language = _last_language[digest] = Language.from_json(LEXICON.read_json(path))
            _digests[language] = digest
        return language


def language_digest(language: Language) -> str:
    """The hash of its file, which costs nothing if it was loaded from one."""
    if language not in _digests:
        _digests[language] = hashlib.sha256(LEXICON.encode(language.to_json(), None)).hexdigest()
    return _digests[language]


def encode_search(config: SearchConfig) -> bytes:
    return SEARCH.encode(config.portable())


def load_search(folder: Path) -> SearchConfig:
    """The model's settings, or else the defaults. Users edit them, so mistakes are named."""
    path = folder / SEARCH_FILE
    if not (path.exists() or (folder / GRAPH_FILE).exists()):
        return SearchConfig()
    settings = SEARCH.read_json(path)
    try:
        for key, value in settings.items():
            require(key in asdict(SearchConfig()), f'there is no setting "{key}".')
            require(value is not None, f"search.{key} is null, but must have a value.")
        config = replace(SearchConfig().changed(**settings), backend="auto")  # as suits a machine
    except AsrkitError as error:
        raise AsrkitError(f"{path}: {error} Correct the file.") from error
    return config


def check_is_model(folder: Path) -> None:
    if (folder / MODEL_FILE).is_file():
        return
    nearby = [*folder.glob(f"model/{MODEL_FILE}")] or sorted(folder.glob(f"*/model/{MODEL_FILE}"))
    advice = (
        "Give OUT/model of `asrkit train`, a folder such as OUT/tri3/model of `asrkit run`, "
        "en-us or en-us-large. The model comes before any audio or corpus."
    )
    if nearby:
        advice = f"Did you mean {some_of(str(path.parent) for path in nearby)}?"
    require(folder.exists(), f"{folder}: no such folder. {advice}")
    require(False, f"{folder}: this is not a model, as it has no {MODEL_FILE}. {advice}")
