"""Scoring a decoded set: its references, and the lattices, transcripts and figures it leaves."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import Skipped, some_of
from asrkit.io.atomic import write_text
from asrkit.io.stored import Fields, Format
from asrkit.kernels.parallel import ordered_map
from asrkit.lang.language import Language
from asrkit.lang.normalization import is_tag
from asrkit.lattice.archive import LATTICES_FILE, pack_lattice, write_lattices
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.header import LatticeHeader, Utterance
from asrkit.lattice.lattice import WordLattice
from asrkit.lattice.mbr import CHOOSING_SCALE, minimum_bayes_risk
from asrkit.lattice.times import Token, format_ctm
from asrkit.lattice.tokens import mbr_tokens
from asrkit.lattice.union import rebalanced
from asrkit.lattice.word_paths import best_word_paths
from asrkit.model.folder import load_language
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import collect, is_leader
from asrkit.recipe.config import RunConfig, SweepConfig
from asrkit.recipe.prepare.language import read_spelled
from asrkit.scoring.bootstrap import wer_interval
from asrkit.scoring.confidence import confidence_auc
from asrkit.scoring.edits import right_tokens
from asrkit.scoring.error_rate import Transcripts, total
from asrkit.scoring.transcripts import read_tokens, read_transcripts, write_transcripts
from asrkit.scoring.units import UNITS, Unit, phone_rates, without_punctuation
from asrkit.speech.skipped import SKIPPED_FILE, save_skipped

_REFERENCES_VERSION = 1
_REFERENCES_FILE = "references.txt"
logger = logging.getLogger(__name__)

SCORES, SCORES_FILE = Format("asrkit-scores", 1), "scores.json"


class PhoneScoring(NamedTuple):
    """Which phones are scored, and as what: each is folded, and then left out if `unscored`."""

    fold: dict[str, str]
    unscored: list[str]

    @classmethod
    def of(cls, config: RunConfig) -> "PhoneScoring | None":
        """A run's way of scoring phones, or None if it recognises words."""
        phones = config.phones
        unscored = [] if phones.score_silence else config.lang.silence_phones
        return cls(phones.fold, unscored) if phones.enabled else None

    def references(self, transcripts: Transcripts) -> Transcripts:
        folded = {name: map(self._folded, phones) for name, phones in transcripts.items()}
        return {name: [p for p in each if p not in self.unscored] for name, each in folded.items()}

    def header(self, header: LatticeHeader) -> LatticeHeader:
        """A header that spells a lattice's paths as they are scored."""
        names = tuple(map(self._folded, header.words))
        fillers = frozenset(i for i, name in enumerate(names, 1) if name in self.unscored)
        return replace(header, words=names, fillers=fillers)

    def _folded(self, phone: str) -> str:
        return self.fold.get(phone, phone)


class References(NamedTuple):
    """The transcripts that a set is scored against."""

    path: Path
    phones: PhoneScoring | None = None  # if they are phones

    def read(self, language: Language) -> Transcripts:
        """The tokens that are scored, which for words leaves out fillers and punctuation."""
        if self.phones is not None:
            return self.phones.references(read_tokens(self.path))
        lexicon = language.lexicon

        def spelling(token: str) -> str:
            if (found := lexicon.find(token)) is None:
                return without_punctuation(token)
            if found in language.fillers:
                return ""
            return token if lexicon.find_word(token) else lexicon.words[found - 1]

        return {
            utterance: list(filter(None, map(spelling, words)))
            for utterance, words in read_transcripts(self.path).items()
        }


class EvaluationSet(NamedTuple):
    """A set to decode, and how to score it."""

    features: Artifact
    references: References
    sweep: SweepConfig

    def settings(self) -> Fields:
        """What its scores depend on, besides files."""
        phones = self.references.phones
        return {"sweep": asdict(self.sweep)} | ({"phones": phones._asdict()} if phones else {})


def normalize_references(cache: Cache, name: str, references: Path, language: Artifact) -> Path:
    """The references as words that a recogniser could give: without punctuation and tags."""

    def work(workspace: Workspace) -> None:
        lines = read_spelled(references, load_language(language.folder).lexicon, normalize=True)
        spoken = {each: [word for word in words if not is_tag(word)] for each, words in lines}
        write_transcripts(workspace.folder / _REFERENCES_FILE, spoken)

    inputs = {"references": cache.digests.of_files([references]), "language": language.digest}
    done = cache.step(f"references {name}", _REFERENCES_VERSION, inputs, work)
    return done.folder / _REFERENCES_FILE


class _Hypotheses(NamedTuple):
    """The sentences that are read from one lattice."""

    words: list[Token]  # of the best path at the recipe's weights
    swept: list[list[str]]  # under each weighting of the sweep
    least_risk: list[str]
    complete: bool


def score_lattices(
    workspace: Workspace,
    header: LatticeHeader,
    utterances: list[Utterance],
    lattices: Iterable[WordLattice | None],
    data: EvaluationSet,
    language: Language,
    by_risk: bool = False,
) -> None:
    """Write and score a set's lattices, of which each rank gives its own.

    A lattice is None where no path survived.
    `by_risk` is for unions: the words with the fewest expected errors replace every best path.
    """
    references, sweep = data.references, data.sweep
    swept = list(map(Weighting._make, product(sweep.lm_weights, sweep.word_penalties)))
    readings: dict[str, _Hypotheses] = {}
    lost: list[Skipped] = []
    scored = references.phones.header(header) if references.phones else header

    def read(
        item: tuple[Utterance, WordLattice | None],
    ) -> tuple[Utterance, bytes, _Hypotheses | None]:
        utterance, lattice = item
        if lattice is None:
            return utterance, b"", None
        reading = (_read_by_risk if by_risk else _read)(scored, utterance, lattice, swept)
        return utterance, pack_lattice(header, lattice), reading

    def records() -> Iterator[tuple[Utterance, bytes]]:
        for utterance, record, reading in collect(own):
            if reading is None:
                lost.append(
                    Skipped(utterance.id, "no path survived the search. Raise search.beam.")
                )
            else:
                readings[utterance.id] = reading
                yield utterance, record

    results = ordered_map(read, zip(utterances, lattices, strict=True))
    own = track(results, workspace.name, len(utterances))
    if not is_leader():
        list(collect(list(own)))  # finished first, or it would wait for the leader's own work
        return
    write_lattices(workspace.folder / LATTICES_FILE, header, records())
    save_skipped(lost, workspace.folder / SKIPPED_FILE)
    unit = UNITS["phone" if references.phones else "word"]
    _write_scores(workspace, readings, references.read(language), unit, header.weighting, swept)


def _read(
    header: LatticeHeader, utterance: Utterance, lattice: WordLattice, swept: list[Weighting]
) -> _Hypotheses:
    best, *others = best_word_paths(lattice, [header.weighting, *swept])
    distinct = {path.tobytes(): path for path in others}
    sentences = {key: header.spell(lattice.words[path]) for key, path in distinct.items()}
    return _Hypotheses(
        mbr_tokens(header, utterance, lattice, best),
        [sentences[path.tobytes()] for path in others],
        [token.text for token in mbr_tokens(header, utterance, lattice)],
        lattice.complete,
    )


def _read_by_risk(
    header: LatticeHeader, utterance: Utterance, lattice: WordLattice, swept: list[Weighting]
) -> _Hypotheses:
    def under(weighting: Weighting) -> WordLattice:
        return rebalanced(lattice, header.weighting, weighting, CHOOSING_SCALE)

    tokens = mbr_tokens(header, utterance, under(header.weighting))
    found = (
        minimum_bayes_risk(
            under(each), each, None, header.fillers, CHOOSING_SCALE, header.confidence_scale
        )
        for each in swept
    )
    sentences = [header.spell(each.words) for each in found]
    return _Hypotheses(tokens, sentences, [token.text for token in tokens], lattice.complete)


def _write_scores(
    workspace: Workspace,
    readings: dict[str, _Hypotheses],
    references: Transcripts,
    unit: Unit,
    fixed: Weighting,
    swept: list[Weighting],
) -> None:
    if cut_short := [name for name, reading in readings.items() if not reading.complete]:
        logger.warning(
            "%s: no path reached the end of the graph in %s. Their audio may stop within a word; "
            "if not, raise search.beam.",
            workspace.name,
            some_of(cut_short),
        )
    hypotheses = {name: [word.text for word in each.words] for name, each in readings.items()}
    write_transcripts(workspace.folder / "ref.txt", references)
    write_transcripts(workspace.folder / "hyp.txt", hypotheses)
    lines = (format_ctm(name, readings[name].words) for name in sorted(readings))
    write_text(workspace.folder / "hyp.ctm", "".join(lines))

    def wer(sentences: Iterable[list[str]]) -> float:
        return round(unit.score(references, dict(zip(readings, sentences, strict=True))).wer, 2)

    sweep = [
        {**weighting._asdict(), "wer": wer(each.swept[index] for each in readings.values())}
        for index, weighting in enumerate(swept)
    ]
    best = min(sweep, key=lambda entry: entry["wer"])
    by_utterance = list(unit.score_utterances(references, hypotheses).values())
    counts = total(by_utterance)
    scores = {
        "wer": round(counts.wer, 2),
        "wer_interval": [round(bound, 2) for bound in wer_interval(by_utterance)],
        "ser": round(counts.ser, 2),
        **(phone_rates(counts) if unit is UNITS["phone"] else {}),
        **asdict(counts),
        **fixed._asdict(),
        "mbr_wer": wer(each.least_risk for each in readings.values()),
        "confidence_auc": _auc(readings, references, hypotheses, unit),
        **{f"best_{key}": value for key, value in best.items()},
        "sweep": sweep,
    }
    SCORES.write_json(workspace.folder / SCORES_FILE, scores)


def _auc(
    readings: dict[str, _Hypotheses], references: Transcripts, hypotheses: Transcripts, unit: Unit
) -> float | None:
    confidences = [word.confidence or 0.0 for each in readings.values() for word in each.words]
    pairs = ((unit.tokens(references[n]), unit.tokens(hypotheses[n])) for n in readings)
    is_right = [mark for pair in pairs for mark in right_tokens(*pair)]
    area = confidence_auc(confidences, is_right)
    return None if area is None else round(area, 3)
