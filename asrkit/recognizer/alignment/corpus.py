"""Aligning a whole corpus into a folder: files for each recording, and tables about them all."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, groupby
from pathlib import Path
from typing import NamedTuple

from lhotse import MonoCut

from asrkit.acoustic.adaptation.outcome import warn_of_backing_off
from asrkit.data.forms.described import recording_version
from asrkit.data.forms.listing import as_name, utf8_bytes
from asrkit.data.forms.typed import Turn
from asrkit.data.forms.utterances import Utterances
from asrkit.errors import AsrkitError, Skipped, require, result_or_error, some_of
from asrkit.io.tsv import format_tsv
from asrkit.kernels.parallel import ordered_map
from asrkit.pipeline.progress import track
from asrkit.recognizer.alignment.aligner import Aligner, AlignerInput
from asrkit.recognizer.alignment.formats import FORMATS, AlignedRecording, Segment, SpokenTurn
from asrkit.recognizer.alignment.result import Alignment
from asrkit.recognizer.alignment.sides import own_sides
from asrkit.recognizer.alignment.tokens import WrittenToken
from asrkit.recognizer.result_folder import Invocation, Job, ResultFolder
from asrkit.speech.batches import divide_evenly, pack
from asrkit.speech.corpus import cut_source, locate
from asrkit.speech.skipped import SKIPPED_TABLE, format_skipped
from asrkit.speech.sources import WaveSource

logger = logging.getLogger(__name__)

SCORES_TABLE, _GUESSED = "scores.tsv", "guessed.dict"
_BATCH_SECONDS = 3600

_Result = tuple[MonoCut, Alignment | str]  # a string says why there is no alignment


class Verdict(NamedTuple):
    """How well an utterance's transcript fits."""

    score: float
    utterance: str
    problems: tuple[str, ...]


def align_corpus(
    aligner: Aligner, corpus: Utterances, form: str, run: Invocation
) -> tuple[list[Verdict], list[Skipped]]:
    """Write the results in a form of `FORMATS`. Returns the verdicts, worst first, and the rest."""
    cuts = list(corpus.cuts)
    places = {cut.id: corpus.recording_places[locate(cut).recording] for cut in cuts}
    recordings = defaultdict(list)
    for cut in cuts:
        recordings[places[cut.id]].append(cut)
    jobs = {place: _job(own, corpus) for place, own in recordings.items()}
    if form in ("textgrid", "eaf"):
        _check_apart_from_audio(jobs, run.out, *FORMATS[form])
    out = ResultFolder(run, jobs, FORMATS[form], [SCORES_TABLE, SKIPPED_TABLE, _GUESSED])
    out.start()
    verdicts, skipped = list[Verdict](), corpus.skipped
    for note in out.finished.values():
        verdicts += [Verdict(score, name, tuple(why)) for score, name, why in note["scores"]]
        skipped += [Skipped(*each) for each in note["skipped"]]

    tokens, turns = _pronounce(aligner, cuts, corpus)
    out.write_table(_GUESSED, _list_guesses(tokens.values(), run.out / _GUESSED))
    needed = [cut for cut in cuts if out.needs(places[cut.id], _speaker(cut))]
    results, sides = defaultdict(list), dict[str, WaveSource]()
    for place in dict.fromkeys(places[cut.id] for cut in needed):
        sides |= own_sides(aligner, recordings[place], tokens)
    for cut, result in track(_align_all(aligner, needed, tokens, sides), "aligning", len(needed)):
        if (place := places[cut.id]) in out.finished:
            continue
        results[place].append((cut, result))
        if len(results[place]) == len(recordings[place]):
            recording, own_verdicts, own_skipped = _gather(results.pop(place), corpus, turns)
            verdicts += own_verdicts
            skipped += own_skipped
            if own_verdicts:
                files = {suffix: text_of(recording) for suffix, text_of in FORMATS[form].items()}
                out.add(place, files, {"scores": own_verdicts, "skipped": own_skipped})

    verdicts.sort()
    out.write_table(SKIPPED_TABLE, format_skipped(("align", each) for each in skipped))
    out.write_table(SCORES_TABLE, _format_verdicts(verdicts))
    out.finish((name for name, _ in skipped), spare_last_trace=False)
    return verdicts, skipped


def _turns(cut: MonoCut, corpus: Utterances) -> Sequence[Turn]:
    return corpus.entries[cut.id].turns or [Turn(None, cut.supervisions[0].text)]


def _pronounce(
    aligner: Aligner, cuts: list[MonoCut], corpus: Utterances
) -> tuple[dict[str, list[WrittenToken]], dict[str, list[SpokenTurn]]]:
    """The tokens and the turns of each utterance."""
    typed = [(cut.id, turn) for cut in cuts for turn in _turns(cut, corpus)]
    tokens, turns = defaultdict[str, list[WrittenToken]](list), defaultdict(list)
    for (name, turn), own in zip(typed, aligner.pronounce([x.text for _, x in typed]), strict=True):
        tokens[name] += own
        turns[name].append(SpokenTurn(*turn, len(own)))
    return tokens, turns


def _speaker(cut: MonoCut) -> str:
    return cut.supervisions[0].speaker


def _job(cuts: list[MonoCut], corpus: Utterances) -> Job:
    said = [
        (cut.id, locate(cut), _turns(cut, corpus), corpus.entries[cut.id].tiers) for cut in cuts
    ]
    details = said, recording_version(cuts[0].recording)
    return Job(cuts[0].id, locate(cuts[0]).file, list(map(_speaker, cuts)), details)


def _check_apart_from_audio(jobs: Mapping[str, Job], out: Path, suffix: str) -> None:
    for place, (_, audio, _, _) in jobs.items():
        target = out / f"{place}{suffix}"
        require(
            not audio
            or target.stem != audio.stem
            or target.parent.resolve() != audio.parent.resolve(),
            f"{target}: such a file beside its audio is taken for the transcript, so asrkit writes "
            "none there. Give --out a folder outside the corpus.",
        )


def _align_all(
    aligner: Aligner,
    cuts: list[MonoCut],
    tokens: Mapping[str, list[WrittenToken]],
    sides: Mapping[str, WaveSource],
) -> Iterator[_Result]:
    def prepare(cut: MonoCut) -> AlignerInput:
        source = (sides.get(cut.id) or cut_source(cut))._replace(speaker=_speaker(cut))
        return aligner.prepare(source, tokens[cut.id], locate(cut).start)

    backed_off: dict[str, str] = {}
    for batch in _batches(cuts):
        prepared = list(ordered_map(partial(result_or_error, prepare), batch))
        aligned = aligner.align([each for each in prepared if isinstance(each, AlignerInput)])
        backed_off |= aligned.backed_off
        results = iter(aligned.results)
        for cut, each in zip(batch, prepared, strict=True):
            yield cut, str(each) if isinstance(each, AsrkitError) else next(results)
    warn_of_backing_off("align", backed_off)


def _batches(cuts: list[MonoCut]) -> list[list[MonoCut]]:
    """Batches of whole speakers, unless one alone is too much."""

    def seconds(*some: MonoCut) -> int:
        return sum(int(cut.duration) + 1 for cut in some)

    def order(cut: MonoCut) -> tuple[str, str, float, str]:
        location = locate(cut)
        return _speaker(cut), location.recording, location.start, cut.id

    parts = []
    for _, group in groupby(sorted(cuts, key=order), _speaker):
        own = list(group)
        parts += divide_evenly(own, seconds, min(seconds(*own) // _BATCH_SECONDS + 1, len(own)))
    packed = pack(parts, lambda part: seconds(*part), _BATCH_SECONDS)
    return [list(chain.from_iterable(each)) for each in packed]


def _gather(
    results: list[_Result], corpus: Utterances, turns: Mapping[str, list[SpokenTurn]]
) -> tuple[AlignedRecording, list[Verdict], list[Skipped]]:
    """What became of the utterances of one recording."""
    segments, verdicts, skipped = [], [], []
    for cut, result in results:
        location, origin = locate(cut), corpus.origins[cut.id]
        if isinstance(result, str):
            skipped.append(Skipped(cut.id, result if origin in result else f"{origin}: {result}"))
        else:
            span = location.start, location.end
            segments.append(Segment(cut.id, _speaker(cut), *span, result, turns[cut.id]))
            verdicts.append(Verdict(float(result.score), cut.id, result.problems))
    segments.sort(key=lambda segment: segment.start)
    labels = (turn.label for each in segments for turn in each.turns if turn.label)
    speakers = list(dict.fromkeys([*map(as_name, corpus.entries[cut.id].tiers), *labels]))
    recording = AlignedRecording(
        location.recording,
        utf8_bytes(location.file.name).decode(errors="replace"),
        location.recording_seconds,
        segments,
        speakers,
    )
    return recording, verdicts, skipped


def _format_verdicts(verdicts: list[Verdict]) -> str:
    rows = (
        [name, f"{score:.3f}", "suspect" if problems else "ok", " ".join(problems)]
        for score, name, problems in verdicts
    )
    return format_tsv(("utterance", "score", "verdict", "problems"), rows)


def _list_guesses(transcripts: Iterable[list[WrittenToken]], path: Path) -> str:
    """The text of a lexicon of the guessed words, the commonest first. Also warns of them."""
    tokens = [token for transcript in transcripts for token in transcript if token.guesses]
    guesses = Counter(guess for token in tokens for guess in token.guesses)
    if guesses:
        words = some_of(guess.word for guess, _ in guesses.most_common())
        logger.warning("words that the lexicon lacks, listed in %s: %s", path, words)
    if noises := dict.fromkeys(token.text for token in tokens if token.is_noise):
        logger.warning("tokens that cannot be pronounced, aligned as noise: %s", some_of(noises))
    return "".join(
        f"{word}\t{' '.join(phones)}\n" for (word, phones, _), _ in guesses.most_common()
    )
