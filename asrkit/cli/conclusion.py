"""The last lines of a run that leaves a final model: how good it is, and what to do with it."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from asrkit.recipe.config import FINAL_MODEL, FINAL_STAGE
from asrkit.scoring.units import Unit, unit_of

if TYPE_CHECKING:
    from asrkit.recipe.results import Conclusion


def conclude(conclusion: "Conclusion", stages: dict[str, Any], out: Path) -> Iterator[str]:
    tested, unit = stages[FINAL_STAGE]["decode"], unit_of(stages)
    if conclusion.tuning_set is not None:
        scores = stages[conclusion.stage]["decode"][conclusion.tuning_set]
        speech = "speakers" if conclusion.has_new_speakers else "speech of the training speakers"
        yield f"{_rate(scores, unit)} on held-out {speech}, with {conclusion.stage}."
        if conclusion.is_tuned:
            yield (
                f"  The LM weight ({conclusion.lm_weight:g}) and word penalty "
                f"({conclusion.word_penalty:g}) were tuned there, so that figure flatters a little."
            )
        if conclusion.is_retrained:
            yield "  The final model was then trained on that speech too."
    elif not tested:
        yield (
            f"No {unit.rate}, as no speech was held out. "
            "That needs at least a minute, in ten utterances."
        )
    for name, scores in tested.items():
        yield f'{_rate(scores, unit)} on the set "{name}", with the final model.'
    model = out.expanduser() / FINAL_MODEL
    yield f"The model is in {model}"
    lm = "" if conclusion.has_graph else " --lm FILE"
    yield f"Next: asrkit transcribe {shlex.quote(str(model))} AUDIO{lm}"


def _rate(scores: dict[str, Any], unit: Unit) -> str:
    low, high = scores["wer_interval"]
    return (
        f"{unit.rate} {scores['wer']:.2f} ({scores['words']:,} {unit.plural}; "
        f"95% interval {low:.1f} to {high:.1f})"
    )
