"""The schema of a recipe. Every field is a key that users may override."""

import logging
import math
import re
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf

from asrkit.errors import check_settings, require
from asrkit.features.config import SAMPLES, FeatureConfig
from asrkit.graph.size import DEFAULT_MAX_ARCS
from asrkit.hmm.config import HmmConfig
from asrkit.pipeline.launcher import LauncherConfig
from asrkit.recipe.kinds import STAGE_KINDS, kind_of, stages_of
from asrkit.search.config import SearchConfig
from asrkit.training.config import CHAIN, ENCODER, NO_MODEL, LangConfig, StageConfig
from asrkit.training.gmm.config import GmmStageConfig
from asrkit.training.nnet.config import AudioStageConfig

logger = logging.getLogger(__name__)

PATH_KEYS: tuple[str, ...] = ("out", "cache", "lexicon", "lm", "rescore_lm", "test_corpus")
PATH_KEYS += ("corpus.root", "corpus.download_dir", "features.source", "untranscribed")
# Hydra's grammar would refuse or convert values such as `<unk>` and `a=1,b`.
LITERAL_KEYS = (*PATH_KEYS, "corpus.name", "corpus.sha256", "lang.unknown_word")
# Folders and files of a run that a stage's folder must not collide with.
_RESERVED_NAMES = ("data",)
FINAL_STAGE, FINAL_MODEL = "final", "model"  # and these, with final.enabled
_SHIPPED_SOURCES = {
    "tri3",
    "sgmm_mmi",
    "encoder",
}  # which a command may also delete, as in ~stages.tri3
RESCORED, ON_THE_FLY = "_rescored", "_on_the_fly"  # end the names of a set's twins
AUTOMATIC = "${auto:"  # begins the value of a setting that the run is to choose


def with_sources(stages: dict[str, StageConfig], name: str | None) -> list[str]:
    """A stage and all those that it comes from, in order."""
    if name is None:
        return []
    sources = stages[name].source, *kind_of(stages[name]).combines(stages[name])
    needed = {name, *(each for source in sources for each in with_sources(stages, source))}
    return [each for each in stages if each in needed]


@dataclass
class CorpusConfig:
    name: str = "corpus"
    importer: str = "sphinx"  # the layout of its files
    root: str | None = None  # its folder; without one it is downloaded
    urls: list[str] = field(default_factory=list)  # mirrors of its archive
    sha256: str | None = None  # of the archive
    mirrors: list[str] = field(default_factory=list)  # addresses that the next two are under
    archives: list[str] = field(default_factory=list)  # its parts, if `urls` is empty
    inputs: dict[str, str | None] = field(default_factory=dict)  # its lexicon, lm and rescore_lm
    checksums: dict[str, str] = field(default_factory=dict)  # SHA-256 or MD5, of those files
    download_dir: str | None = None  # by default, the user's cache folder
    held_out_speakers: int = 0  # training speakers to tune on, as "dev" or else "held_out"
    held_out_fold: int = 0  # which speakers those are; different folds share none
    held_out_share: float = 0.0  # or about this share of the training speech, as the same set
    allow_commands: bool = False  # run the commands that a wav.scp or a manifest holds
    # Not a setting: `features`, if they are external.
    external: FeatureConfig | None = field(default=None, metadata={"omegaconf_ignore": True})


@dataclass
class EstimateLmConfig:
    enabled: bool = False  # estimate the language model from the training transcripts
    order: int = 3
    max_ngrams: int = 1_000_000  # a larger one is pruned to this


@dataclass
class PhonesConfig:
    """The settings of phone recognition."""

    enabled: bool = False  # train on phone transcripts, and decode with a phone n-gram
    aligned_by: str | None = None  # the stage that aligns the words; null if they are phones
    score_silence: bool = False  # count lang.silence_phones like any other
    fold: dict[str, str] = field(default_factory=dict)  # phones that are scored as another

    def aligning_stages(self, stages: dict[str, StageConfig]) -> list[str]:
        """The stages that are trained on words first, in order."""
        return with_sources(stages, self.aligned_by)

    def validate(self, stages: dict[str, StageConfig]) -> None:
        if not self.enabled:
            require(
                self == PhonesConfig(),
                "the settings under phones would not be used. Add phones.enabled=true.",
            )
            return
        models = [name for name, stage in stages.items() if stage.model_kind(stages) != NO_MODEL]
        require(
            self.aligned_by is None or self.aligned_by in models,
            f'phones.aligned_by is "{self.aligned_by}", but the stages that have a model are '
            f"{', '.join(models)}. Choose one, or null if the transcripts are phones already.",
        )
        aligning = {name: stages[name] for name in self.aligning_stages(stages)}
        for name, gmm in stages_of(aligning, GmmStageConfig).items():
            require(
                not gmm.unsupervised.enabled,
                f"phones.aligned_by needs stages.{name}, which trains on recognised words. "
                "Name an earlier stage.",
            )
        for name, stage in stages.items():
            require(
                not kind_of(stage).changes_words,
                f"stages.{name} gives a model words, and this run has only phones. Leave it out.",
            )
        for phone, other in self.fold.items():
            require(
                other.split() == [other],
                f'phones.fold.{phone} is "{other}". Give the name of one phone.',
            )


@dataclass
class FinalConfig:
    enabled: bool = False  # end with a stage "final", whose model is also left in OUT/model
    retrain: bool = True  # train it on the held-out speech too


@dataclass
class GraphConfig:
    max_arcs: int = DEFAULT_MAX_ARCS  # an lm whose graph is estimated to be larger is refused


@dataclass
class DecodeConfig:
    sets: list[str] | None = None  # by default all but "train"


@dataclass
class SweepConfig:
    """`best_wer` is the lowest error rate over every pair of these."""

    lm_weights: list[float] = field(default_factory=lambda: [float(w) for w in range(7, 21)])
    word_penalties: list[float] = field(default_factory=lambda: [0.0, 0.5, 1.0])


@dataclass
class RunConfig:
    out: str = MISSING  # the folder for the results
    cache: str | None = None  # for finished steps, which runs may share; by default OUT/.cache
    until: str | None = None  # the last stage to run
    device: str = "cpu"  # or "cuda", which shares out a machine's GPUs among its ranks
    jobs: int | None = None  # threads in each rank; by default the ranks share out the cores
    seed: int = 0
    max_skipped: float = 0.2  # the share of a set that may be left out before the run fails
    max_utterance_seconds: float = 7200.0  # a longer one is left out, and never loaded
    report: bool = True  # whether to write report.html
    lexicon: str | None = None  # a pronunciation dictionary; by default the corpus's own
    lm: str | None = None  # an ARPA file; by default the corpus's own
    rescore_lm: str | None = None  # a larger one, which gives each set a twin SET_rescored
    test_corpus: str | None = None  # a corpus in any form, to decode as the set "test"
    untranscribed: str | None = None  # audio in any form, for stages with unsupervised.enabled
    timeout_minutes: float = 120.0  # that a rank waits for others that are alive but silent
    decode: DecodeConfig = field(default_factory=DecodeConfig)
    corpus: CorpusConfig = field(default_factory=CorpusConfig)
    lang: LangConfig = field(default_factory=LangConfig)
    estimate_lm: EstimateLmConfig = field(default_factory=EstimateLmConfig)
    phones: PhonesConfig = field(default_factory=PhonesConfig)
    final: FinalConfig = field(default_factory=FinalConfig)
    hmm: HmmConfig = field(default_factory=HmmConfig)
    graph: GraphConfig = field(default_factory=GraphConfig)
    features: FeatureConfig = field(default_factory=FeatureConfig)
    search: SearchConfig = field(default_factory=SearchConfig)
    sweep: SweepConfig = field(default_factory=SweepConfig)
    launcher: LauncherConfig = field(default_factory=LauncherConfig)
    stages: dict[str, Any] = field(default_factory=dict)  # in order; one that is null is left out
    # Not a setting: the keys that are written ${auto:...}.
    automatic: list[str] = field(default_factory=list, metadata={"omegaconf_ignore": True})
    # Nor this: the recipe and the overrides that were given.
    arguments: list[str] = field(
        default_factory=list, compare=False, metadata={"omegaconf_ignore": True}
    )

    def __post_init__(self) -> None:
        """Leave out the stages that are null, and those that need their results."""
        left_out = {name for name, stage in self.stages.items() if stage is None}
        deleted = _SHIPPED_SOURCES - self.stages.keys()
        stages = stages_of(self.stages, StageConfig)
        undecoded = {name for name, stage in stages.items() if not stage.decode.enabled}
        for name, stage in stages.items():
            if (kind := kind_of(stage)).outlives_source:
                continue
            combined = set(kind.combines(stage))
            needed = {stage.source, *combined}
            if left_out & needed:
                left_out.add(name)
            elif lacking := (deleted & needed) | (undecoded & combined):
                logger.warning("%s is left out, as it needs the results of %s.", name, min(lacking))
                left_out.add(name)
        self.stages = {name: stage for name, stage in self.stages.items() if name not in left_out}

    @property
    def stage_names(self) -> list[str]:
        """The names of the stages to run."""
        if self.until and self.stages[self.until].on_request:
            return with_sources(self.stages, self.until)
        names = [name for name, stage in self.stages.items() if not stage.on_request]
        return names[: names.index(self.until or names[-1]) + 1]

    @property
    def gmm_stages(self) -> dict[str, GmmStageConfig]:
        return stages_of(self.stages, GmmStageConfig)

    @property
    def audio_stages(self) -> dict[str, AudioStageConfig]:
        """Those of the stages to run that read the audio themselves."""
        return stages_of({name: self.stages[name] for name in self.stage_names}, AudioStageConfig)

    def validate(self) -> None:
        for key in PATH_KEYS:
            require(attrgetter(key)(self) != "", f"{key} is empty. Give a path after {key}=.")
        require(self.jobs is None or self.jobs > 0, f"jobs is {self.jobs}, but must be 1 or more.")
        positive = "timeout_minutes", "max_utterance_seconds"
        check_settings("", self, positive, not_negative=("seed", "max_skipped"))
        check_settings("corpus", self.corpus, not_negative=("held_out_speakers", "held_out_fold"))
        self.hmm.validate()
        check_settings("graph", self.graph, ("max_arcs",))
        check_settings("estimate_lm", self.estimate_lm, ("order", "max_ngrams"))
        require(
            not (self.lang.graphemes and self.lexicon),
            "lang.graphemes is true, so the lexicon would not be used. Give only one of the two.",
        )
        require(
            not (self.estimate_lm.enabled and self.lm),
            "estimate_lm.enabled is true, so the lm would not be used. Give only one of the two.",
        )
        require(self.lang.silence_phones, "lang.silence_phones is empty. Name one, such as SIL.")
        require(
            0 < self.lang.silence_probability < 1,
            f"lang.silence_probability is {self.lang.silence_probability}, "
            "but must be more than 0 and less than 1.",
        )
        require(
            self.sweep.word_penalties and min(self.sweep.lm_weights, default=0) > 0,
            "sweep.lm_weights and sweep.word_penalties must not be empty, nor a weight 0 or less.",
        )
        require(
            all(map(math.isfinite, [*self.sweep.lm_weights, *self.sweep.word_penalties])),
            "sweep.lm_weights and sweep.word_penalties must be finite numbers.",
        )
        require(
            not self.untranscribed or not self.features.is_external,
            "untranscribed is audio, which a model of external features cannot take. Drop it.",
        )
        require(self.features.kind != SAMPLES, "no GMM can take samples. Use features=mfcc.")
        self.features.validate()
        self.search.validate()
        self.launcher.validate(self.device)
        self._validate_stages()
        self._validate_phones()

    def _validate_phones(self) -> None:
        self.phones.validate(self.stages)
        require(
            not (self.phones.enabled and (self.lm or self.rescore_lm)),
            "phones.enabled is true, so the n-gram is estimated from the training set's phones. "
            "Drop lm and rescore_lm.",
        )
        require(
            not (self.phones.enabled and self.lexicon) or self.phones.aligned_by,
            "phones.aligned_by is null, so the transcripts are phones and the lexicon would not "
            "be used. Drop it, or name a stage to align words with, as in phones.aligned_by=tri3.",
        )

    def _validate_stages(self) -> None:
        names = list(self.stages)
        require(names, "the recipe has no stages. Start its defaults list from another recipe.")
        require(
            self.until is None or self.until in names,
            f'until is "{self.until}", but the stages are {", ".join(names)}. Choose one of them.',
        )
        known = stages_of(self.stages, StageConfig)
        for index, (name, stage) in enumerate(self.stages.items()):
            require(
                re.fullmatch(r"\w+", name) and name not in _RESERVED_NAMES,
                f'a stage may not be named "{name}". Use letters, digits and underscores.',
            )
            require(
                not self.final.enabled or name not in (FINAL_STAGE, FINAL_MODEL),
                f'with final.enabled, a stage may not be named "{name}". Rename it.',
            )
            require(
                name in known,
                f"stages.{name} is not a stage. Correct its name, or add it to the recipe's "
                f"defaults list, as in: - stage@stages.{name}: deltas",
            )
            require(
                not (self.final.enabled and kind_of(stage).changes_words),
                f"with final.enabled, the final model would lack the classes of stages.{name}. "
                "Leave that stage out, and give OUT/model its classes with `asrkit graph build`.",
            )
            require(
                stage.source is None or stage.source in names[:index],
                f'stages.{name}.source is "{stage.source}", but must be an earlier stage or null.',
            )
            stage.validate(f"stages.{name}", self.features.dimension)
            require(
                stage.source_kind(self.stages) != NO_MODEL,
                f'stages.{name}.source is "{stage.source}", which has no model. Name another.',
            )
            source_kind = stage.source_kind(self.stages)
            further = ", or to train it further use a stage of the kind smbr"
            require(
                source_kind not in (ENCODER, CHAIN) or not kind_of(stage).needs_gmms,
                f'stages.{name}.source is "{stage.source}", whose model has no GMM. '
                f"Name another{further * (source_kind == ENCODER)}.",
            )
            needed = [x for x in (stage.source, *kind_of(stage).combines(stage)) if x in known]
            require(
                stage.on_request or not any(known[each].on_request for each in needed),
                f"stages.{name} needs a stage that runs only on request. Set on_request=false "
                "there.",
            )
            stage.validate_sources(
                f"stages.{name}", {each: self.stages[each] for each in names[:index]}
            )
        require(
            self.until or not all(stage.on_request for stage in known.values()),
            "every stage runs only on request. Name one with until=STAGE.",
        )
        for name, own in self.audio_stages.items():
            features = self.features
            require(
                not (own.more_corpora and self.phones.enabled),
                f"phones.enabled is true, so stages.{name}.more_corpora cannot be used. Make one "
                "corpus of them all.",
            )
            require(
                not features.is_external and features.frame_shift_ms == 10,
                f"stages.{name} needs audio, in frames of 10 ms. Use features=mfcc with its "
                "frame_shift_ms.",
            )
        for name, stage in self.gmm_stages.items():
            require(
                self.untranscribed or not stage.unsupervised.enabled,
                f"stages.{name}.unsupervised.enabled needs audio to train on. "
                "Give it with untranscribed=PATH.",
            )
            require(
                not self.features.is_external or stage.vtln.method in ("none", "exponential"),
                f"stages.{name}.vtln.method warps the filter bank, and external features have "
                "none. Use the method exponential.",
            )
        require(
            not self.untranscribed or any(s.unsupervised.enabled for s in self.gmm_stages.values()),
            "no stage would train on the untranscribed audio. "
            f"Add stages.{list(self.gmm_stages)[-1]}.unsupervised.enabled=true, "
            "or a stage that has it.",
        )


def register_schemas() -> None:
    OmegaConf.register_new_resolver("auto", lambda stand_in: stand_in, replace=True)
    store = ConfigStore.instance()
    store.store("run_schema", RunConfig)
    for kind in STAGE_KINDS:
        store.store(f"{kind.name}_schema", kind.config, group="stage")
