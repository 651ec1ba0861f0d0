"""The settings of decoding."""

from dataclasses import asdict, dataclass, replace
from numbers import Integral, Real
from typing import Any

from asrkit.errors import check_settings, require

PRECISIONS = ("auto", "float32", "bfloat16")
TREE = "tree"
_OF_A_RUN = ("backend", "prefix_tree", "memory_mb", "precision", "on_the_fly")
_OF_THE_TREE = ("look_ahead", "word_beam_share")


@dataclass
class SearchConfig:
    backend: str = "auto"  # "native", "tensor", "k2", or "auto" for k2 on a GPU with it
    prefix_tree: bool = False  # decode a prefix tree in place of HCLG; so does the backend "tree"
    memory_mb: int = 0  # at most, for a batch of the tensor or k2 engine; 0 goes by what is free
    precision: str = "auto"  # of scoring: "float32", "bfloat16", or "auto" for the faster
    on_the_fly: bool = False  # a recipe also decodes each set in one pass with its rescore_lm
    lm_weight: float = 14.0  # acoustic scores are divided by it
    word_penalty: float = 0.0  # taken from a path's score for each word
    unknown_cost: float = 0.0  # and for each unknown word; below 0, more of them are found
    beam: float = 13.0  # how far behind the best a path may fall, after that division
    lattice_beam: float = 6.0  # the same, for paths that stay in the lattice
    max_active: int = 7000  # states that go on to the next frame
    adaptation_passes: int = 2  # times a speaker-adapted model decodes only to estimate fMLLR
    adaptation_beam: float = 10.0  # the beam of those passes; with a grammar, at least `beam`
    look_ahead: bool = True  # the tree engine spreads the LM's scores over a word's states
    word_beam_share: float = 0.8  # of the beam, which that engine allows between words that end

    def __post_init__(self) -> None:
        if self.backend == TREE:
            self.backend, self.prefix_tree = "auto", True

    def changed(self, **settings: Any) -> "SearchConfig":
        """A model's settings, with those of a user that are not None. A named engine takes HCLG."""
        given = {key: value for key, value in settings.items() if value is not None}
        for key, value in given.items():
            kind = type(getattr(SearchConfig, key))
            fits = isinstance(value, {float: Real, int: Integral}.get(kind, kind))
            require(fits, f"search.{key} is {value!r}, but must be of type {kind.__name__}.")
            given[key] = kind(value)
        if given.get("backend", "auto") != "auto":
            given["prefix_tree"] = False
        config = replace(self, **given)
        config.validate()
        return config

    def portable(self) -> dict[str, object]:
        """The settings that belong to a model, without those that suit a machine or a run."""
        left_out = _OF_A_RUN if self.prefix_tree else _OF_A_RUN + _OF_THE_TREE
        settings = {key: value for key, value in asdict(self).items() if key not in left_out}
        return {"backend": TREE, **settings} if self.prefix_tree else settings

    def edits(self) -> dict[str, object]:
        """The other settings, where a user has given them values in a model's own file."""
        usual, left_out = asdict(SearchConfig()), ("backend", "prefix_tree", *self.portable())
        return {k: v for k, v in asdict(self).items() if k not in left_out and v != usual[k]}

    def validate(self) -> None:
        positive = (
            "lm_weight",
            "beam",
            "max_active",
            "adaptation_passes",
            "adaptation_beam",
            "word_beam_share",
        )
        check_settings(
            "search", self, positive=positive, not_negative=("memory_mb", "lattice_beam")
        )
        require(
            self.lm_weight >= 0.01,
            f"search.lm_weight is {self.lm_weight}, but must be 0.01 or more.",
        )
        require(self.max_active < 1 << 31, "search.max_active must be less than 2147483648.")
        require(
            self.precision in PRECISIONS,
            f'search.precision is "{self.precision}". Choose from {", ".join(PRECISIONS)}.',
        )
