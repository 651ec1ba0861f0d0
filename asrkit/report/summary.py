"""The head of a report: the result, what it came from, and what stands out."""

import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from asrkit.io.outputs import read_records
from asrkit.io.stored import Fields
from asrkit.lm.lookup import load_lm_table
from asrkit.model.folder import CLASSES_FILE, LM_FILE, load_language
from asrkit.scoring.transcripts import read_transcripts

AUDIO_FOLDER = "report-audio"

_SETS_OF_RESULTS = "test", "dev", "held_out"  # the first that was decoded gives the result
_SECRETS = re.compile(r"(?<=://)[^/@\s]*@|\?[^\s,\]]*(?==)[^\s,\]]*")  # of an address
_NEEDLESS_QUOTES = re.compile(r"='([\w.-]*/[\w/.-]*)'$", re.ASCII)  # Hydra's, around a path


class RunFacts(NamedTuple):
    """What a run's results do not say."""

    arguments: Sequence[str] = ()  # of `asrkit run`
    sources: Mapping[str, str | None] = {}  # of each stage
    training_sets: Sequence[str] = ("train",)  # of the last one

    @property
    def command(self) -> str:
        """Without any password or query in an address, as a report may be mailed."""
        arguments = (_SECRETS.sub("", each) if "://" in each else each for each in self.arguments)
        plain = (_NEEDLESS_QUOTES.sub(r"=\1", each) for each in arguments)
        return shlex.join(["asrkit", "run", *plain]) if self.arguments else ""


class Amount(NamedTuple):
    seconds: float
    utterances: int
    speakers: int


class Setback(NamedTuple):
    """A stage that makes no fewer errors than the one that it starts from."""

    stage: str
    source: str
    set: str


def headline(stages: Mapping[str, Fields]) -> tuple[str, str] | None:
    """The stage and the set whose error rate is the run's result."""
    sets = [name for stage in stages.values() for name in stage["decode"]]
    if not sets:
        return None
    chosen = next((name for name in _SETS_OF_RESULTS if name in sets), sets[0])
    return [name for name, stage in stages.items() if chosen in stage["decode"]][-1], chosen


def amount_of(*manifests: Path) -> Amount:
    records = (each for manifest in manifests for each in read_records(manifest))
    cuts = [(each["duration"], each["supervisions"][0].get("speaker")) for each in records]
    return Amount(sum(seconds for seconds, _ in cuts), len(cuts), len({who for _, who in cuts}))


def unknown_share(stage: Path, name: str) -> float | None:
    """The percentage of a set's words that the stage's n-grams or lexicon lack, if that shows."""
    model = stage / "model"
    if not (model / LM_FILE).exists() or (model / CLASSES_FILE).exists():
        return None
    find, symbols = load_language(model).lexicon.find, load_lm_table(model / LM_FILE).symbols
    said = read_transcripts(stage / "decode" / name / "ref.txt")
    ids = [find(word) for words in said.values() for word in words]
    return 100 * sum(not word or symbols[word] != word for word in ids) / max(len(ids), 1)


def setbacks(stages: Mapping[str, Fields], facts: RunFacts, name: str) -> list[Setback]:
    rates = {
        x: stage["decode"][name]["wer"] for x, stage in stages.items() if name in stage["decode"]
    }
    pairs = ((stage, facts.sources.get(stage) or "") for stage in rates)
    return [Setback(x, y, name) for x, y in pairs if y in rates and rates[x] >= rates[y] > 0]
