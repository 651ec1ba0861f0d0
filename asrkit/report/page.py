"""A run's report: one HTML file with no scripts. Its audio stays beside it, and is not mailed."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from asrkit.io.atomic import write_text
from asrkit.io.stored import Fields
from asrkit.report.curves import training_curves
from asrkit.report.errors import DecodedSet, commonest
from asrkit.report.pictures import draw_utterances
from asrkit.report.summary import (
    AUDIO_FOLDER,
    RunFacts,
    amount_of,
    headline,
    setbacks,
    unknown_share,
)
from asrkit.scoring.edits import Edit
from asrkit.scoring.error_rate import ErrorCounts
from asrkit.scoring.speakers import by_attribute, read_attribute, read_speakers
from asrkit.scoring.units import PHONE_COLUMNS, UNITS, unit_of

_MOST_TALLIED, _MOST_DRAWN, _MOST_COMPARED = 12, 5, 200
_TALLIES = {"Said → heard": Edit.SUBSTITUTION, "Deleted": Edit.DELETION, "Inserted": Edit.INSERTION}


def write_page(
    path: Path,
    stamp: str,
    results: Fields,
    histories: dict[str, list[Fields]],
    origins: dict[str, str],
    facts: RunFacts,
) -> dict[str, bytes]:
    """Write the page, in the run's folder. Returns the clips that it plays from `AUDIO_FOLDER`.

    Args:
        stamp: Text for the head of the page, to know it by.
        histories: The iterations of each stage.
        origins: For each decoded set, such as `dev_rescored`, the corpus's set that it is of.
    """
    stages = results["stages"]
    rates = [scores["wer"] for stage in stages.values() for scores in stage["decode"].values()]
    sets = [_describe(path.parent, name, origin, stages) for name, origin in origins.items()]
    clips = {}
    for picture in (x for each in sets for x in each["pictures"] if x.sound):
        name = f"{hashlib.sha256(picture.sound).hexdigest()[:16]}.wav"
        picture.address, clips[name] = f"{AUDIO_FOLDER}/{name}", picture.sound
    page = _template().render(
        **results,
        summary=_summarize(path.parent, stages, facts),
        stamp=stamp,
        unit=unit_of(stages),
        phone_columns=PHONE_COLUMNS,
        highest_wer=max(rates, default=0),
        curves={name: training_curves(history) for name, history in histories.items()},
        sets=sets,
    )
    write_text(path, page)
    return clips


def _summarize(out: Path, stages: dict[str, Fields], facts: RunFacts) -> dict[str, Any]:
    manifests = (out / "data" / f"{name}.cuts.jsonl" for name in facts.training_sets)
    summary = {"command": facts.command, "training": amount_of(*manifests)}
    if (found := headline(stages)) is None:
        return summary | {"stage": None}
    stage, name = found
    return summary | {
        "stage": stage,
        "set": name,
        "tested": amount_of(out / "data" / f"{name}.cuts.jsonl"),
        "unknown": unknown_share(out / stage, name) if unit_of(stages) is UNITS["word"] else None,
        "setbacks": setbacks(stages, facts, name)
        or (setbacks(stages, facts, "dev") if stage == "final" else []),
    }


def _describe(out: Path, name: str, origin: str, stages: dict[str, Fields]) -> dict[str, Any]:
    """Speakers under every stage that decoded the set, and the details of the last model."""
    names = [stage for stage, figures in stages.items() if name in figures["decode"]]
    folders = [out / stage / "decode" / name for stage in names]
    decoded = [DecodedSet(folder, unit_of(stages)) for folder in folders]
    speakers = read_speakers(out / "data" / f"{origin}.utt2spk")
    counts = [each.by_speaker(speakers) for each in decoded]
    # A combination has no model, and its words are those of no one path.
    drawable = [index for index, stage in enumerate(names) if (out / stage / "model").is_dir()]
    last = drawable[-1] if drawable else -1
    ranked = sorted(counts[last], key=lambda speaker: -counts[last][speaker].wer)
    wrong = decoded[last].comparisons()
    sources = out / "data" / f"{origin}.cuts.jsonl", folders[last], out / names[last] / "model"
    return {
        "name": name,
        "stage": names[last],
        "stages": names,
        "speakers": [(speaker, [each[speaker] for each in counts]) for speaker in ranked],
        "attributes": {
            path.name.removeprefix("spk2"): _by_group(counts, read_attribute(path))
            for path in sorted(out.glob("data/spk2*"))
        },
        "tallies": {k: commonest(wrong, edit, _MOST_TALLIED) for k, edit in _TALLIES.items()},
        "pictures": draw_utterances(wrong[:_MOST_DRAWN], *sources) if drawable else [],
        "comparisons": wrong[:_MOST_COMPARED],
        "num_wrong": len(wrong),
    }


def _by_group(
    counts: list[dict[str, ErrorCounts]], values: dict[str, str]
) -> list[tuple[str, list[ErrorCounts]]]:
    """Each group of speakers, with its errors under each stage."""
    groups = [by_attribute(each, values) for each in counts]
    return [(name, [each[name] for each in groups]) for name in groups[-1]]


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("asrkit.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = lambda value, digits=0: f"{value:,.{digits}f}"
    return environment.get_template("page.html")
