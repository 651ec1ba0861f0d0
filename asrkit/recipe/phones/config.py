"""The settings of phone recognition."""

from dataclasses import dataclass, field

from asrkit.errors import require
from asrkit.recipe.words_config import WordsStageConfig
from asrkit.training.config import NO_MODEL, StageConfig
from asrkit.training.gmm.config import GmmStageConfig


@dataclass
class PhonesConfig:
    enabled: bool = False  # train on phone transcripts, and decode with a phone n-gram
    aligned_by: str | None = None  # the stage that aligns the words; null if they are phones
    score_silence: bool = False  # count lang.silence_phones like any other
    fold: dict[str, str] = field(default_factory=dict)  # phones that are scored as another

    def aligning_stages(self, stages: dict[str, StageConfig]) -> list[str]:
        """Those that are trained on words first, in order."""
        names, name = list[str](), self.aligned_by
        while name is not None:
            names, name = [name, *names], stages[name].source
        return names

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
        for name in self.aligning_stages(stages):
            stage = stages[name]
            require(
                not (isinstance(stage, GmmStageConfig) and stage.unsupervised.enabled),
                f"phones.aligned_by needs stages.{name}, which trains on recognised words. "
                "Name an earlier stage.",
            )
        for name, stage in stages.items():
            require(
                not isinstance(stage, WordsStageConfig),
                f"stages.{name} gives a model words, and this run has only phones. Leave it out.",
            )
        for phone, other in self.fold.items():
            require(
                other.split() == [other],
                f'phones.fold.{phone} is "{other}". Give the name of one phone.',
            )
