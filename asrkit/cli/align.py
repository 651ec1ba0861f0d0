"""`asrkit align`: the times of the words and phones of a corpus."""

import logging
from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path

import numpy as np
from lhotse import MonoCut

from asrkit.acoustic.adaptation.outcome import warn_of_backing_off
from asrkit.cli.result_folder import Job, ResultFolder
from asrkit.data.forms import read_utterances
from asrkit.data.forms.utterances import Utterances
from asrkit.devices import find_device
from asrkit.errors import AsrkitError, Skipped, require, some_of
from asrkit.io.tsv import format_tsv
from asrkit.kernels.parallel import count_jobs, ordered_map, thread_budget
from asrkit.kernels.ragged import even_runs, group_rows
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.lexicon import Lexicon
from asrkit.model.folder import load_model
from asrkit.pipeline.progress import track
from asrkit.recognizer.alignment.aligner import Aligner, Transcribed
from asrkit.recognizer.alignment.formats import FORMATS, AlignedRecording, Segment
from asrkit.recognizer.alignment.result import Alignment
from asrkit.recognizer.alignment.tokens import Token
from asrkit.speech.corpus import cut_source
from asrkit.speech.skipped import SKIPPED_TABLE, TooManySkipped, describe, format_skipped

logger = logging.getLogger(__name__)

_SCORES, _GUESSED = "scores.tsv", "guessed.dict"
_BATCH_SECONDS = 3600
_MAX_SKIPPED_SHARE = 0.5

_Score = tuple[float, str, tuple[str, ...]]
_Result = tuple[MonoCut, Alignment | str]  # a string says why there is no alignment


def main(options: Namespace) -> int:
    jobs = count_jobs(options.jobs, "--jobs")
    model = load_model(options.model, find_device(options.device))
    extra = options.lexicon and Lexicon(
        read_dictionary(
            options.lexicon, model.language.phones.names, model.language.phones.silences
        )
    )
    model.extractor.config.require_audio()
    aligner = Aligner(model, options.backend, extra)
    corpus = read_utterances(options.corpus, allow_commands=options.allow_commands)
    cuts, writers = list(corpus.cuts), FORMATS[options.format]
    if options.format == "textgrid":
        _check_apart_from_audio(corpus, options.out)
    recordings: dict[str, list[MonoCut]] = defaultdict(list)  # by place
    for cut in cuts:
        recordings[corpus.recording_places[cut.recording_id]].append(cut)
    work = {place: _job(own) for place, own in recordings.items()}
    out = ResultFolder(options, [options.corpus], work, writers, [_SCORES, SKIPPED_TABLE, _GUESSED])
    out.start()
    skipped, scores = corpus.skipped, list[_Score]()
    total = len(cuts) + len(skipped)
    for note in out.finished.values():
        scores += [(score, name, tuple(problems)) for score, name, problems in note["scores"]]
        skipped += [Skipped(*each) for each in note["skipped"]]
    due = {place: own for place, own in recordings.items() if place not in out.finished}
    speakers = {_speaker(cut) for own in due.values() for cut in own}
    needed = [cut for cut in cuts if _speaker(cut) in speakers]  # all that adaptation pools
    results: dict[str, list[_Result]] = defaultdict(list)

    with thread_budget(jobs):
        texts = [cut.supervisions[0].text for cut in cuts]
        tokens = dict(zip((cut.id for cut in cuts), aligner.pronounce(texts), strict=True))
        out.write_table(_GUESSED, _list_guesses(tokens.values(), options.out / _GUESSED))
        for cut, result in track(_align_all(aligner, needed, tokens), "aligning", len(needed)):
            if (place := corpus.recording_places[cut.recording_id]) not in due:
                continue
            results[place].append((cut, result))
            if len(results[place]) < len(due[place]):
                continue
            recording, own_scores, own_skipped = _gather(results.pop(place), corpus)
            scores += own_scores
            skipped += own_skipped
            if own_scores:
                files = {suffix: text_of(recording) for suffix, text_of in writers.items()}
                out.add(place, files, {"scores": own_scores, "skipped": own_skipped})
    out.write_table(SKIPPED_TABLE, format_skipped(("align", each) for each in skipped))
    header = "utterance", "score", "verdict", "problems"
    out.write_table(_SCORES, format_tsv(header, _rows(scores)))
    out.finish((name for name, _ in skipped), spare_last_trace=False)
    _summarise(scores, skipped, total, options.out)
    return 0


def _job(cuts: list[MonoCut]) -> Job:
    said = [(c.id, c.start, c.end, c.channel, _speaker(c), c.supervisions[0].text) for c in cuts]
    return Job(cuts[0].id, Path(cuts[0].recording.sources[0].source), said)


def _gather(
    results: list[_Result], corpus: Utterances
) -> tuple[AlignedRecording, list[_Score], list[Skipped]]:
    """What became of the utterances of one recording."""
    segments, scores, skipped = [], [], []
    for cut, result in results:
        if isinstance(result, str):
            origin = corpus.origins[cut.id]
            skipped.append(Skipped(cut.id, result if origin in result else f"{origin}: {result}"))
        else:
            segments.append(Segment(cut.id, _speaker(cut), cut.start, cut.end, result))
            scores.append((float(result.score), cut.id, result.problems))
    segments.sort(key=lambda segment: segment.start)
    return AlignedRecording(cut.recording_id, cut.recording.duration, segments), scores, skipped


def _align_all(
    aligner: Aligner, cuts: list[MonoCut], tokens: dict[str, list[Token]]
) -> Iterator[_Result]:
    def prepare(cut: MonoCut) -> Transcribed | str:
        try:
            source = cut_source(cut)._replace(speaker=_speaker(cut))
            return aligner.prepare(source, tokens[cut.id], cut.start)
        except AsrkitError as error:
            return str(error)

    backed_off: dict[str, str] = {}
    for batch in _batches(cuts):
        prepared = list(ordered_map(prepare, batch))
        aligned = aligner.align([each for each in prepared if isinstance(each, Transcribed)])
        backed_off |= aligned.backed_off
        results = iter(aligned.results)
        for cut, each in zip(batch, prepared, strict=True):
            yield cut, each if isinstance(each, str) else next(results)
    warn_of_backing_off("align", backed_off)


def _batches(cuts: list[MonoCut]) -> Iterator[list[MonoCut]]:
    """Whole speakers, unless one alone is too much."""

    def seconds(some: Iterable[MonoCut]) -> np.ndarray:
        return np.array([int(cut.duration) + 1 for cut in some], np.int64)

    parts = []
    ordered = sorted(cuts, key=lambda cut: (_speaker(cut), cut.recording_id, cut.start, cut.id))
    for own in (list(group) for _, group in groupby(ordered, _speaker)):
        count = min(int(seconds(own).sum()) // _BATCH_SECONDS + 1, len(own))
        parts += [own[run] for run in even_runs(seconds(own), count)]
    for run in group_rows(np.array([seconds(part).sum() for part in parts], int), _BATCH_SECONDS):
        yield [cut for part in parts[run] for cut in part]


def _speaker(cut: MonoCut) -> str:
    return cut.supervisions[0].speaker


def _check_apart_from_audio(corpus: Utterances, out: Path) -> None:
    for cut in corpus.cuts:
        audio = Path(cut.recording.sources[0].source)
        target = out / f"{corpus.recording_places[cut.recording_id]}.TextGrid"
        require(
            target.stem != audio.stem or target.parent.resolve() != audio.parent.resolve(),
            f"{target}: a TextGrid beside its audio is taken for the transcript, so asrkit writes "
            "none there. Give --out a folder outside the corpus.",
        )


def _list_guesses(transcripts: Iterable[list[Token]], path: Path) -> str:
    """A lexicon, with the commonest word first."""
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


def _rows(scores: list[_Score]) -> Iterator[list[str]]:
    for score, name, problems in sorted(scores):
        yield [name, f"{score:.3f}", "suspect" if problems else "ok", " ".join(problems)]


def _summarise(scores: list[_Score], skipped: list[Skipped], total: int, out: Path) -> None:
    suspects = [Skipped(name, problems[0]) for _, name, problems in sorted(scores) if problems]
    if suspects:
        message = "transcripts that seem wrong: %d, listed in %s\n%s"
        logger.warning(message, len(suspects), out / _SCORES, describe(suspects))
    if len(skipped) > _MAX_SKIPPED_SHARE * total:
        advice = f"Correct them. That file, and any alignments of the others, are in {out}."
        raise TooManySkipped("align", skipped, total, advice)
    if skipped:
        message = "utterances left out: %d, listed in %s\n%s"
        logger.warning(message, len(skipped), out / SKIPPED_TABLE, describe(skipped))
    logger.info("aligned %d of %d utterances; the results are in %s", len(scores), total, out)
