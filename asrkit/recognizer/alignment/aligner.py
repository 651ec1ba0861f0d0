"""Aligning utterances of any length. A long one is first cut into pieces."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import batch_frames, to_device, to_host
from asrkit.errors import AsrkitError, require
from asrkit.features.batch import Batch
from asrkit.kernels.parallel import available_cores, ordered_map, private_threads
from asrkit.kernels.ragged import even_runs, group_rows, offsets_of
from asrkit.lang.lexicon import Lexicon
from asrkit.lattice.header import Utterance
from asrkit.model.model import Model
from asrkit.recognizer.alignment.anchors import find_anchors
from asrkit.recognizer.alignment.assembly import Fitted, assemble, too_sparse
from asrkit.recognizer.alignment.fit import Background
from asrkit.recognizer.alignment.forced import force_align, read_timing
from asrkit.recognizer.alignment.pieces import Break, Piece, cut_into_pieces
from asrkit.recognizer.alignment.result import Alignment
from asrkit.recognizer.alignment.tokens import Pronouncer, Token, count_phones
from asrkit.search.backends import find_engine
from asrkit.search.config import SearchConfig
from asrkit.speech.audio import Audio, mono_samples, name_of
from asrkit.speech.noise import find_speech
from asrkit.speech.voices import group_by_voice

_LONG_FRAMES = 4500  # a longer utterance is cut into pieces
_SPEAKER_FRAMES = 60_000  # adapted together: more would add memory, and no accuracy
_CPU_BATCH_FRAMES = 20_000  # given to a thread
_CLUSTERED_PIECES = 150  # at once, since that takes quadratic time
_ADVICE = "Check that the transcript belongs to this audio."


class Said(NamedTuple):
    """An utterance that is ready to be aligned."""

    utterance: Utterance
    base_features: Tensor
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
    """Needs no decoding graph. Holds no state of any utterance, so threads may share it."""

    def __init__(self, model: Model, backend: str = "auto", extra: Lexicon | None = None) -> None:
        model.front_end.extractor.config.require_audio()
        self.model, self.pronounce = model, Pronouncer(model.language, extra)
        self.sample_rate = model.front_end.extractor.config.sample_rate
        self._engine = find_engine(SearchConfig(backend=backend), model.device)
        self._background = Background(model)

    def align_or_raise(
        self, audio: Audio, text: str, sample_rate: int | None, jobs: int | None
    ) -> Alignment:
        """Long audio takes threads of its own, so any number of callers may be here at once."""
        jobs = available_cores() if jobs is None else jobs
        require(isinstance(jobs, int) and jobs > 0, f"jobs is {jobs!r}, but must be 1 or more.")
        require(
            isinstance(text, str),
            f"The text is of type {type(text).__name__}. Pass the words as one string.",
        )
        [tokens] = self.pronounce([text])
        said = self.prepare(mono_samples(audio, sample_rate, self.sample_rate), tokens)
        with private_threads(jobs if len(said.base_features) > _LONG_FRAMES else 1):
            [result] = self.align([said]).results
        if isinstance(result, str):
            raise AsrkitError(f"{name_of(audio)}: {result}")
        return result

    def prepare(
        self, samples: np.ndarray, tokens: Sequence[Token], speaker: str = "", start: float = 0.0
    ) -> Said:
        """From mono samples at `sample_rate`."""
        extractor, rate = self.model.front_end.extractor, self.sample_rate
        audible = find_speech(samples, rate)
        features, _ = extractor([to_device(audible.samples, self.model.device)])
        gaps = audible.gaps(rate, extractor.config.frame_seconds)
        return Said(Utterance("", speaker, gaps, len(samples) / rate), features, tokens, start)

    def align(self, utterances: Sequence[Said]) -> Aligned:
        """Utterances of one speaker share their normalisation and their transform."""
        tasks: list[_Task] = []
        breaks: list[list[Break]] = []
        for owner, said in enumerate(utterances):
            own_tasks, own_breaks = self._plan(owner, said)
            tasks += own_tasks
            breaks.append(own_breaks)
        fitted: list[list[Fitted]] = [[] for _ in utterances]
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

    def _plan(self, owner: int, said: Said) -> tuple[list[_Task], list[Break]]:
        speaker, frames = said.utterance.speaker, len(said.base_features)
        if frames <= _LONG_FRAMES:
            whole = Piece(slice(0, frames), slice(0, len(said.tokens)))
            fits = frames >= max(count_phones(said.tokens), 1)
            return [_Task((speaker, -1, 0), owner, whole)] if fits else [], []
        anchors = find_anchors(self.model, said.base_features, said.tokens)
        pieces, breaks = cut_into_pieces(anchors, said.tokens)
        extractor, tasks = self.model.front_end.extractor, []
        features = to_host(said.base_features[:, : extractor.dimension])
        frame_seconds = extractor.config.frame_seconds
        for first in range(0, len(pieces), _CLUSTERED_PIECES):
            some = pieces[first : first + _CLUSTERED_PIECES]
            speech = [features[span][anchors.is_speech[span]] for span, _ in some]
            for voice, piece in zip(group_by_voice(speech, frame_seconds), some, strict=True):
                tasks.append(_Task((speaker, owner, first + voice), owner, piece))
        return tasks, breaks

    def _fit(
        self, voices: list[list[_Task]], utterances: Sequence[Said]
    ) -> list[tuple[_Task, Fitted | None, str]]:
        """Each task, its alignment, and what its speaker got if adaptation fell short."""
        model, tasks = self.model, [task for voice in voices for task in voice]
        features = [utterances[task.owner].base_features[task.piece.frames] for task in tasks]
        speakers = np.repeat(np.arange(len(voices)), list(map(len, voices)))
        batch = Batch(torch.cat(features), np.array(list(map(len, features))), speakers)
        transcripts = [utterances[task.owner].tokens[task.piece.tokens] for task in tasks]
        paths, scores, outcome = force_align(model, self._engine, batch, transcripts)
        offsets = offsets_of(batch.lengths)

        def judge(index: int) -> tuple[_Task, Fitted | None, str]:
            task, form = tasks[index], outcome.shortfalls.get(int(speakers[index]), "")
            if (path := paths[index]) is None:
                return task, None, form
            pdfs = model.transitions.pdfs[path.alignment]
            margins = self._background.margins(scores, offsets[index], pdfs)
            return task, Fitted(task.piece, read_timing(model, path), margins), form

        return list(ordered_map(judge, range(len(tasks))))

    def _conclude(self, said: Said, fitted: list[Fitted], breaks: list[Break]) -> Alignment | str:
        utterance, tokens, seconds = said.utterance, said.tokens, said.utterance.duration or 0.0
        frames, extractor = len(said.base_features), self.model.front_end.extractor
        if not extractor.num_frames(round(seconds * self.sample_rate)):
            return "the audio is empty, or too short for one frame. Record or copy it again."
        if fitted or not tokens:
            fitted.sort(key=lambda each: each.piece.frames.start)
            breaks = breaks if frames > _LONG_FRAMES else []  # too short even for a pause
            return assemble(self.model, utterance, tokens, fitted, breaks, said.start_seconds)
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
