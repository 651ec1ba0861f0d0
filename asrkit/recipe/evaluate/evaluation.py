"""What a decoded set leaves: its lattices, its transcripts, and how good they are."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from itertools import product
from typing import NamedTuple

from asrkit.errors import Skipped, some_of
from asrkit.io.atomic import write_text
from asrkit.io.stored import Fields, Format
from asrkit.kernels.parallel import ordered_map
from asrkit.lang.language import Language
from asrkit.lattice.archive import LATTICES_FILE, write_lattices
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.ctm import format_ctm
from asrkit.lattice.header import LatticeHeader, Utterance
from asrkit.lattice.mbr import CHOOSING_SCALE, minimum_bayes_risk
from asrkit.lattice.records import pack_lattice
from asrkit.lattice.times import Token
from asrkit.lattice.tokens import mbr_tokens
from asrkit.lattice.union import rebalanced
from asrkit.lattice.word_lattice import WordLattice
from asrkit.lattice.word_paths import best_word_paths
from asrkit.pipeline.cache import Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import collect, is_leader
from asrkit.recipe.config import SweepConfig
from asrkit.recipe.evaluate.references import References
from asrkit.scoring.bootstrap import wer_interval
from asrkit.scoring.confidence import confidence_auc
from asrkit.scoring.edits import right_tokens
from asrkit.scoring.error_rate import Transcripts, total
from asrkit.scoring.transcripts import write_transcripts
from asrkit.scoring.units import UNITS, Unit, phone_rates
from asrkit.speech.skipped import SKIPPED_FILE, save_skipped

logger = logging.getLogger(__name__)

SCORES, SCORES_FILE = Format("asrkit-scores", 1), "scores.json"


class _Reading(NamedTuple):
    words: list[Token]  # of the best path at the recipe's weights
    swept: list[list[str]]  # under each weighting of the sweep
    least_risk: list[str]
    complete: bool


def evaluate(
    workspace: Workspace,
    header: LatticeHeader,
    utterances: list[Utterance],
    lattices: Iterable[WordLattice | None],
    references: References,
    language: Language,
    sweep: SweepConfig,
    by_risk: bool = False,
) -> None:
    """Every rank gives its own utterances. A lattice is None where no path survived.

    `by_risk` is for unions: the words with the fewest expected errors replace every best path.
    """
    swept = list(map(Weighting._make, product(sweep.lm_weights, sweep.word_penalties)))
    readings: dict[str, _Reading] = {}
    lost: list[Skipped] = []
    scored = references.phones.header(header) if references.phones else header

    def read(
        item: tuple[Utterance, WordLattice | None],
    ) -> tuple[Utterance, bytes, _Reading | None]:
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
    _report(workspace, readings, references.read(language), unit, header.weighting, swept)


def _read(
    header: LatticeHeader, utterance: Utterance, lattice: WordLattice, swept: list[Weighting]
) -> _Reading:
    best, *others = best_word_paths(lattice, [header.weighting, *swept])
    distinct = {path.tobytes(): path for path in others}
    sentences = {key: header.spell(lattice.words[path]) for key, path in distinct.items()}
    return _Reading(
        mbr_tokens(header, utterance, lattice, best),
        [sentences[path.tobytes()] for path in others],
        [token.text for token in mbr_tokens(header, utterance, lattice)],
        lattice.complete,
    )


def _read_by_risk(
    header: LatticeHeader, utterance: Utterance, lattice: WordLattice, swept: list[Weighting]
) -> _Reading:
    def under(weighting: Weighting) -> WordLattice:
        return rebalanced(lattice, header.weighting, weighting, CHOOSING_SCALE)

    tokens = mbr_tokens(header, utterance, under(header.weighting))
    found = (
        minimum_bayes_risk(under(each), each, None, header.fillers, CHOOSING_SCALE)
        for each in swept
    )
    sentences = [header.spell(each.words) for each in found]
    return _Reading(tokens, sentences, [token.text for token in tokens], lattice.complete)


def _report(
    workspace: Workspace,
    readings: dict[str, _Reading],
    references: Transcripts,
    unit: Unit,
    fixed: Weighting,
    swept: list[Weighting],
) -> None:
    if cut_short := [name for name, reading in readings.items() if not reading.complete]:
        logger.warning(
            "%s: no path reached the end of the graph in %s. Their audio may stop within a word; "
            "if not, raise search.beam.",
            *(workspace.name, some_of(cut_short)),
        )
    hypotheses = {name: [word.text for word in each.words] for name, each in readings.items()}
    write_transcripts(workspace.folder / "ref.txt", references)
    write_transcripts(workspace.folder / "hyp.txt", hypotheses)
    lines = (format_ctm(name, readings[name].words) for name in sorted(readings))
    write_text(workspace.folder / "hyp.ctm", "".join(lines))

    by_utterance = list(unit.score_utterances(references, hypotheses).values())
    counts, least_risk = total(by_utterance), {n: r.least_risk for n, r in readings.items()}
    scores = {
        "wer": round(counts.wer, 2),
        "wer_interval": [round(bound, 2) for bound in wer_interval(by_utterance)],
        "ser": round(counts.ser, 2),
        **(phone_rates(counts) if unit is UNITS["phone"] else {}),
        **asdict(counts),
        **fixed._asdict(),
        "mbr_wer": round(unit.score(references, least_risk).wer, 2),
        "confidence_auc": _auc(readings, references, hypotheses, unit),
        **_sweep(readings, references, swept, unit),
    }
    SCORES.write_json(workspace.folder / SCORES_FILE, scores)


def _auc(
    readings: dict[str, _Reading], references: Transcripts, hypotheses: Transcripts, unit: Unit
) -> float | None:
    confidences = [word.confidence or 0.0 for each in readings.values() for word in each.words]
    pairs = ((unit.tokens(references[n]), unit.tokens(hypotheses[n])) for n in readings)
    is_right = [mark for pair in pairs for mark in right_tokens(*pair)]
    area = confidence_auc(confidences, is_right)
    return None if area is None else round(area, 3)


def _sweep(
    readings: dict[str, _Reading], references: Transcripts, swept: list[Weighting], unit: Unit
) -> Fields:
    sweep = []
    for index, weighting in enumerate(swept):
        counts = unit.score(
            references, {name: each.swept[index] for name, each in readings.items()}
        )
        sweep.append({**weighting._asdict(), "wer": round(counts.wer, 2)})
    best = min(sweep, key=lambda entry: entry["wer"])
    return {**{f"best_{key}": value for key, value in best.items()}, "sweep": sweep}
