"""The settings that every kind of stage has. Iterations count from 1."""

import logging
from dataclasses import asdict, dataclass, field
from typing import Any, Protocol

from asrkit.errors import check_settings, require
from asrkit.features.config import FeatureConfig
from asrkit.hmm.config import HmmConfig
from asrkit.search.config import SearchConfig

logger = logging.getLogger(__name__)

GMM, SGMM, NETWORK, NO_MODEL = "a GMM", "an SGMM", "a network", "no model"
ENCODER, CHAIN = "a pretrained encoder", "a chain model"


@dataclass
class LangConfig:
    silence_phones: list[str] = field(default_factory=lambda: ["SIL"])  # the first is for pauses
    silence_probability: float = 0.5  # of a pause at each edge of a word
    unknown_word: str | None = None  # trained in place of words that the lexicon lacks
    unknown_phone: str | None = None  # a noise phone for that word, if the lexicon lacks it too
    normalize: bool = False  # drop transcripts' punctuation and case; [tags] are the unknown word
    graphemes: bool = False  # use no lexicon: a word's phones are its letters
    language: str | None = (
        None  # such as es: for numbers, and without a lexicon for eSpeak NG's IPA
    )
    pronounce_missing: bool = False  # predict the words that the lexicon lacks, by G2P


class RunSettings(Protocol):
    """The settings of a whole run that training reads."""

    lang: LangConfig
    hmm: HmmConfig
    features: FeatureConfig
    search: SearchConfig
    seed: int
    max_skipped: float


@dataclass
class BeamConfig:
    """The search settings of an alignment."""

    acoustic_scale: float = 0.1
    beam: float = 10.0
    retry_beam: float = 40.0  # for utterances that the first beam loses

    def validate(self, key: str) -> None:
        check_settings(key, self, ["acoustic_scale", "beam", "retry_beam"])


@dataclass
class RealignConfig(BeamConfig):
    at_iterations: list[int] = field(default_factory=list)  # those that realign first


@dataclass
class StageDecodeConfig:
    enabled: bool = True  # if not, the stage gets a graph only when it is the last
    lm_weight: float | None = None  # in place of search.lm_weight


@dataclass
class StageConfig:
    source: str | None = None  # the stage that it starts from; null is a flat start
    iterations: int = 16  # 0 keeps the source's model, and only gives it ways to adapt
    on_request: bool = False  # it runs only if `until` names it, and then only with its sources
    decode: StageDecodeConfig = field(default_factory=StageDecodeConfig)

    @property
    def needs_retrained_source(self) -> bool:
        """Whether training it again on more speech means training its source again first."""
        return True

    def model_kind(self, earlier: dict[str, "StageConfig"]) -> str:
        return self.source_kind(earlier)

    def source_kind(self, earlier: dict[str, "StageConfig"]) -> str:
        return GMM if self.source is None else earlier[self.source].model_kind(earlier)

    def training_settings(self) -> dict[str, Any]:
        """The settings that the trained model depends on, for the cache."""
        settings = {**asdict(self), "source": None, "decode": None}
        del settings["on_request"]
        return settings

    def validate_parts(self, key: str, *names: str) -> None:
        for name in names:
            getattr(self, name).validate(f"{key}.{name}")

    def validate(self, key: str, base_dimension: int) -> None:
        check_settings(key, self, not_negative=["iterations"])
        if self.decode.lm_weight is not None:
            check_settings(f"{key}.decode", self.decode, positive=["lm_weight"])

    def validate_sources(self, key: str, earlier: dict[str, "StageConfig"]) -> None:
        """Check the settings against the stages that this one comes from."""
        require(self.source, f"{key} starts from a trained model. Name its stage as {key}.source.")

    def check_schedule(self, key: str, part: str, trains: str | None = None) -> None:
        """Check a part's `at_iterations`. `trains` names what would be missing if none were due."""
        setting, due = f"{key}.{part}.at_iterations", getattr(self, part).at_iterations
        require(min(due, default=1) >= 1, f"{setting} is {due}, but iterations count from 1.")
        require(
            trains is None or min(due, default=0) <= self.iterations,
            f"{setting} is {due}, all past the stage's {self.iterations} iterations, so no "
            f"{trains} would be trained. Name an earlier one.",
        )
        if late := [iteration for iteration in due if iteration > self.iterations]:
            logger.warning("%s: the stage ends before %s.", setting, late)
