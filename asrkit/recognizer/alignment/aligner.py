"""Aligning utterances of any length. A long one is first cut into pieces."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from asrkit.devices import batch_frames, to_host
from asrkit.errors import AsrkitError
from asrkit.kernels.parallel import count_jobs, ordered_map, private_threads
from asrkit.kernels.ragged import even_runs, group_rows, offsets_of
from asrkit.lang.lexicon import Lexicon
from asrkit.lattice.header import Utterance
from asrkit.lattice.lattice import Path
from asrkit.model.model import Model
from asrkit.recognizer.alignment.anchors import find_anchors
from asrkit.recognizer.alignment.assembly import AlignedPiece, assemble, too_sparse
from asrkit.recognizer.alignment.fit import Background
from asrkit.recognizer.alignment.forced import force_align, read_timing
from asrkit.recognizer.alignment.pieces import Break, Piece, cut_into_pieces
from asrkit.recognizer.alignment.result import Alignment
from asrkit.recognizer.alignment.tokens import Pronouncer, Token, count_phones
from asrkit.seam import Scores
from asrkit.search.backends import find_engine
from asrkit.search.config import SearchConfig
from asrkit.speech.reader import batch_of, extract, read_clip
from asrkit.speech.sources import WaveSource
from asrkit.speech.voices import group_by_voice

_LONG_FRAMES = 4500  # a longer utterance is cut into pieces
_SPEAKER_FRAMES = 60_000  # adapted together: more would add memory, and no accuracy
_CPU_BATCH_FRAMES = 20_000  # given to a thread
_CLUSTERED_PIECES = 150  # at once, since that takes quadratic time
_ADVICE = "Check that the transcript belongs to this audio."


class Transcribed(NamedTuple):
    """An utterance that is ready to be aligned."""

    utterance: Utterance
    inputs: Tensor
    tokens: Sequence[Token]
    start_seconds: float = 0.0  # in its recording; added to all times


class Aligned(NamedTuple):
    results: list[Alignment | str]  # for each utterance; a string says why it has no alignment
    backed_off: dict[str, str]  # what each speaker got, if adaptation fell short


class _Task(NamedTuple):
    voice: tuple[str, int, int]  # the speaker; and in a long utterance, its index and a voice in it
    owner: int
    piece: Piece


class Aligner:
    """A model that aligns. It holds no state of any utterance, so threads may share it."""

    def __init__(self, model: Model, backend: str = "auto", extra: Lexicon | None = None) -> None:
        self.model, self.pronounce = model, Pronouncer(model.language, extra)
        self._engine = find_engine(SearchConfig(backend=backend), model.device)
        self._background = Background(model)

    def align_or_raise(self, source: WaveSource, text: str, jobs: int | None) -> Alignment:
        """Long audio takes threads of its own, so any number of callers may be here at once."""
        jobs, [tokens] = count_jobs(jobs), self.pronounce([text])
        speech = self.prepare(source, tokens)
        with private_threads(jobs if len(speech.inputs) > _LONG_FRAMES else 1):
            [result] = self.align([speech]).results
        if isinstance(result, str):
            raise AsrkitError(f"{source.name}: {result}")
        return result

    def align_scores(
        self, scores: Scores, texts: Sequence[str], frame_seconds: float
    ) -> list[Alignment]:
        """Raises `AsrkitError` if a text cannot fit its frames."""
        transcripts, results = self.pronounce(texts), list[Alignment]()
        paths = force_align(self.model, self._engine, scores, transcripts).paths
        spans = pairwise(offsets_of(scores.lengths).tolist())
        for tokens, path, (start, stop) in zip(transcripts, paths, spans, strict=True):
            if path is None:
                raise AsrkitError(
                    f"texts[{len(results)}]: {stop - start} frames are too few for the "
                    f"{count_phones(tokens)} phones of this transcript. {_ADVICE}"
                )
            piece = Piece(slice(0, stop - start), slice(0, len(tokens)))
            fitted = [self._judge(piece, path, scores, start, subsampling=1)]
            utterance = Utterance("", "", duration=(stop - start) * frame_seconds)
            phones = self.model.language.phones
            results.append(assemble(phones, frame_seconds, utterance, tokens, fitted, [], 0.0))
        return results

    def prepare(
        self, source: WaveSource, tokens: Sequence[Token], start: float = 0.0
    ) -> Transcribed:
        """Raises `AsrkitError` if the audio cannot be read."""
        extractor = self.model.extractor
        extractor.config.require_audio()
        clip = read_clip(source, extractor)
        return Transcribed(clip.utterance, extract([clip], extractor)[0], tokens, start)

    def align(self, utterances: Sequence[Transcribed]) -> Aligned:
        """Utterances of one speaker share their normalisation and their transform."""
        tasks: list[_Task] = []
        breaks: list[list[Break]] = []
        for owner, speech in enumerate(utterances):
            own_tasks, own_breaks = self._plan(owner, speech)
            tasks += own_tasks
            breaks.append(own_breaks)
        fitted: list[list[AlignedPiece]] = [[] for _ in utterances]
        backed_off = {}
        device = self.model.device
        on_cpu = device.type == "cpu"
        batches = list(_batches(tasks, _CPU_BATCH_FRAMES if on_cpu else batch_frames(device)))
        # A lone batch stays on this thread, from which its utterances can be shared out.
        each = ordered_map if len(batches) > 1 and on_cpu else map
        for batch in each(lambda voices: self._fit(voices, utterances), batches):
            for (voice, owner, piece), fit, form in batch:
                if fit is None:
                    breaks[owner].append(Break(*piece, has_speech=False))
                    continue
                fitted[owner].append(fit)
                if form and voice[1] < 0:
                    backed_off[voice[0]] = form
        return Aligned(list(map(self._conclude, utterances, fitted, breaks)), backed_off)

    def _plan(self, owner: int, speech: Transcribed) -> tuple[list[_Task], list[Break]]:
        speaker, frames = speech.utterance.speaker, len(speech.inputs)
        if frames <= _LONG_FRAMES:
            whole = Piece(slice(0, frames), slice(0, len(speech.tokens)))
            fits = frames / self.model.acoustic.subsampling >= max(count_phones(speech.tokens), 1)
            return [_Task((speaker, -1, 0), owner, whole)] if fits else [], []
        anchors = find_anchors(self.model, speech.inputs, speech.tokens)
        pieces, breaks = cut_into_pieces(anchors, speech.tokens)
        extractor, tasks = self.model.extractor, []
        features = to_host(speech.inputs[:, : extractor.dimension])
        frame_seconds = extractor.config.frame_seconds
        for first in range(0, len(pieces), _CLUSTERED_PIECES):
            some = pieces[first : first + _CLUSTERED_PIECES]
            spoken = [features[span][anchors.is_speech[span]] for span, _ in some]
            for voice, piece in zip(group_by_voice(spoken, frame_seconds), some, strict=True):
                tasks.append(_Task((speaker, owner, first + voice), owner, piece))
        return tasks, breaks

    def _fit(
        self, voices: list[list[_Task]], utterances: Sequence[Transcribed]
    ) -> list[tuple[_Task, AlignedPiece | None, str]]:
        """Each task, its alignment, and what its speaker got if adaptation fell short."""
        model, tasks = self.model, [task for voice in voices for task in voice]
        speakers = np.repeat(np.arange(len(voices)), list(map(len, voices)))
        batch = batch_of([utterances[t.owner].inputs[t.piece.frames] for t in tasks], speakers)
        transcripts = [utterances[task.owner].tokens[task.piece.tokens] for task in tasks]
        paths, (scores, outcome, *_) = force_align(model, self._engine, batch, transcripts)
        offsets, step = offsets_of(scores.lengths), model.acoustic.subsampling

        def judge(index: int) -> tuple[_Task, AlignedPiece | None, str]:
            task, form = tasks[index], outcome.shortfalls.get(int(speakers[index]), "")
            if (path := paths[index]) is None:
                return task, None, form
            return task, self._judge(task.piece, path, scores, offsets[index], step), form

        return list(ordered_map(judge, range(len(tasks))))

    def _judge(
        self, piece: Piece, path: Path, scores: Scores, first_frame: int, subsampling: int
    ) -> AlignedPiece:
        """The path's times and fit, in the piece's frames."""
        frames, pdfs = piece.frames.stop - piece.frames.start, self.model.transitions.pdfs
        margins = self._background.margins(scores, first_frame, pdfs[path.alignment])
        timing = read_timing(self.model, path).in_inputs(subsampling, frames)
        return AlignedPiece(piece, timing, margins.repeat(subsampling)[:frames])

    def _conclude(
        self, speech: Transcribed, fitted: list[AlignedPiece], breaks: list[Break]
    ) -> Alignment | str:
        utterance, tokens, seconds = (
            speech.utterance,
            speech.tokens,
            speech.utterance.duration or 0.0,
        )
        frames, extractor = len(speech.inputs), self.model.extractor
        if not extractor.num_frames(round(seconds * extractor.config.sample_rate)):
            return "the audio is empty, or too short for one frame. Record or copy it again."
        if fitted or not tokens:
            fitted.sort(key=lambda each: each.piece.frames.start)
            breaks = breaks if frames > _LONG_FRAMES else []  # too short even for a pause
            phones, step = self.model.language.phones, extractor.config.frame_seconds
            return assemble(phones, step, utterance, tokens, fitted, breaks, speech.start_seconds)
        if not frames:
            return (
                "the audio is all zeros or steady noise, but the transcript has words. "
                "Record or copy it again."
            )
        if frames > _LONG_FRAMES:
            cause = too_sparse(tokens, seconds) or "no part of the transcript was found."
            return f"{cause} {_ADVICE}"
        sound = frames * extractor.config.frame_seconds
        return (
            f"{sound:.2f} s of sound is too short for the {count_phones(tokens)} phones of its "
            f"transcript. {_ADVICE}"
        )


def _batches(tasks: Sequence[_Task], frames: int) -> Iterator[list[list[_Task]]]:
    """Each batch is some voices, and each voice the tasks that are adapted together."""

    def lengths(some: Sequence[_Task]) -> np.ndarray:
        return np.array([task.piece.frames.stop - task.piece.frames.start for task in some])

    voices = []
    for _, group in groupby(sorted(tasks, key=lambda task: task.voice), lambda task: task.voice):
        own = list(group)
        count = -(-int(lengths(own).sum()) // _SPEAKER_FRAMES)
        voices += [own[run] for run in even_runs(lengths(own), min(count, len(own)))]
    sizes = np.array([lengths(voice).sum() for voice in voices], np.int64)
    return (voices[run] for run in group_rows(sizes, frames))
