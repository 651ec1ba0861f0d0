"""Aligning utterances of any length. A long one is first cut into passages."""

import math
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from asrkit.devices import batch_frames, to_host
from asrkit.errors import AsrkitError
from asrkit.features.resampling import resized
from asrkit.kernels.parallel import count_jobs, ordered_map, private_threads
from asrkit.kernels.ragged import offsets_of
from asrkit.lang.lexicon import Lexicon
from asrkit.lattice.header import Utterance
from asrkit.lattice.lattice import FramePath
from asrkit.model.model import Model
from asrkit.recognizer.alignment.edges import finer_timings
from asrkit.recognizer.alignment.fit import Background
from asrkit.recognizer.alignment.forced import Timing, force_align, read_timing
from asrkit.recognizer.alignment.passages import Break, Passage, cut_into_passages, find_anchors
from asrkit.recognizer.alignment.refinement import Spectra, at_cuts, refined, trimmed
from asrkit.recognizer.alignment.result import AlignedPassage, Alignment, assemble, too_sparse
from asrkit.recognizer.alignment.tokens import Pronouncer, WrittenToken, count_phones
from asrkit.seam import Scores
from asrkit.search.backends import find_engine
from asrkit.search.config import SearchConfig
from asrkit.speech.batches import divide_evenly, pack
from asrkit.speech.reader import batch_of, extract, read_clip
from asrkit.speech.sources import WaveSource
from asrkit.speech.voices import group_by_voice

_LONG_FRAMES = 4500  # a longer utterance is cut into passages
_SPEAKER_FRAMES = 60_000  # adapted together: more would add memory, and no accuracy
_CPU_BATCH_FRAMES = 20_000  # given to a thread
_CLUSTERED_PASSAGES = 150  # at once, since that takes quadratic time
_ADVICE = "Check that the transcript belongs to this audio."


class AlignerInput(NamedTuple):
    """An utterance that is ready to be aligned."""

    utterance: Utterance
    inputs: Tensor  # the model's, and beside them those of its aligner
    tokens: Sequence[WrittenToken]
    start_seconds: float = 0.0  # in its recording; added to all times
    spectra: np.ndarray | None = None  # to refine its edges by


class AlignerOutput(NamedTuple):
    """What became of some utterances."""

    results: list[Alignment | str]  # for each utterance; a string says why it has no alignment
    backed_off: dict[str, str]  # what each speaker got, if adaptation fell short


class _Task(NamedTuple):
    """A passage to align."""

    voice: tuple[str, int, int]  # the speaker; and in a long utterance, its index and a voice in it
    owner: int  # the index of its utterance
    passage: Passage


class Aligner:
    """A model that aligns. It holds no state of any utterance, so threads may share it."""

    def __init__(self, model: Model, backend: str = "auto", extra: Lexicon | None = None) -> None:
        self.model, self._edge_model = model, model.edge_model
        self.pronounce = Pronouncer(model.language, extra)
        self._engine = find_engine(SearchConfig(backend=backend), model.device)
        self._background, self._spectra = Background(model), Spectra(model.extractor)

    def align_or_raise(self, source: WaveSource, text: str, jobs: int | None) -> Alignment:
        """Align one recording. A long one takes threads of its own, so callers may overlap."""
        jobs = count_jobs(jobs)
        [tokens] = self.pronounce([text])
        speech = self.prepare(source, tokens)
        with private_threads(jobs if len(speech.inputs) > _LONG_FRAMES else 1):
            [result] = self.align([speech]).results
        if isinstance(result, str):
            raise AsrkitError(f"{source.name}: {result}")
        return result

    def align_scores(
        self, scores: Scores, texts: Sequence[str], frame_seconds: float
    ) -> list[Alignment]:
        """Align each text with its scores. Raises `AsrkitError` if one cannot fit its frames."""
        transcripts = self.pronounce(texts)
        results: list[Alignment] = []
        paths = force_align(self.model, self._engine, scores, transcripts).paths
        spans = pairwise(offsets_of(scores.lengths).tolist())
        # The fit is judged in steps about as long as the inputs', which its limits are for.
        steps = max(round(frame_seconds / self.model.extractor.config.frame_seconds), 1)
        for tokens, path, (start, stop) in zip(transcripts, paths, spans, strict=True):
            if path is None:
                raise AsrkitError(
                    f"texts[{len(results)}]: {stop - start} frames are too few for the "
                    f"{count_phones(tokens)} phones of this transcript. {_ADVICE}"
                )
            passage = Passage(slice(0, steps * (stop - start)), slice(0, len(tokens)))
            fitted = [self._measure(passage, path, scores, start, steps)]
            phones = self.model.language.phones
            is_own = frame_seconds == self.model.acoustic.frame_seconds
            lead = self.model.extractor.config.lead_seconds * is_own
            utterance = Utterance("", "", duration=(stop - start) * frame_seconds + lead)
            results.append(
                assemble(
                    phones, frame_seconds / steps, utterance, tokens, fitted, lead_seconds=lead
                )
            )
        return results

    def prepare(
        self, source: WaveSource, tokens: Sequence[WrittenToken], start: float = 0.0
    ) -> AlignerInput:
        """Compute the features. Raises `AsrkitError` if the audio cannot be read."""
        self.model.extractor.config.require_audio()
        clip = read_clip(source, own := self.model.extractor)
        [inputs] = extract([clip], own)
        if self._edge_model is not None and len(inputs):
            other = self._edge_model.extractor
            size = len(clip.waveform) * other.config.sample_rate // own.config.sample_rate
            # Its frames may be a little longer, and then it has fewer.
            waveform = functional.pad(resized(clip.waveform, size), (0, other.config.frame_samples))
            inputs = torch.cat([inputs, other([waveform])[0][: len(inputs)]], 1)
        return AlignerInput(clip.utterance, inputs, tokens, start, self._spectra(clip.waveform))

    def align(self, utterances: Sequence[AlignerInput]) -> AlignerOutput:
        """Align them all. Those of one speaker share their normalisation and their transform."""
        tasks: list[_Task] = []
        breaks: list[list[Break]] = []
        for owner, speech in enumerate(utterances):
            own_tasks, own_breaks = self._plan(owner, speech)
            tasks += own_tasks
            breaks.append(own_breaks)
        fitted: list[list[AlignedPassage]] = [[] for _ in utterances]
        backed_off = {}
        device = self.model.device
        on_cpu = device.type == "cpu"
        batches = _batches(tasks, _CPU_BATCH_FRAMES if on_cpu else batch_frames(device))
        # A lone batch stays on this thread, from which its utterances can be shared out.
        each = ordered_map if len(batches) > 1 and on_cpu else map
        for batch in each(lambda voices: self._align_batch(voices, utterances), batches):
            for (voice, owner, passage), fit, form in batch:
                if fit is None:
                    breaks[owner].append(Break(*passage, has_speech=False))
                    continue
                fitted[owner].append(fit)
                if form and voice[1] < 0:
                    backed_off[voice[0]] = form
        return AlignerOutput(list(map(self._conclude, utterances, fitted, breaks)), backed_off)

    def _plan(self, owner: int, speech: AlignerInput) -> tuple[list[_Task], list[Break]]:
        speaker, frames = speech.utterance.speaker, len(speech.inputs)
        if frames <= _LONG_FRAMES:
            whole = Passage(slice(0, frames), slice(0, len(speech.tokens)))
            fits = frames / self.model.acoustic.subsampling >= max(count_phones(speech.tokens), 1)
            return [_Task((speaker, -1, 0), owner, whole)] if fits else [], []
        extractor, tasks = self.model.extractor, []
        anchors = find_anchors(self.model, speech.inputs[:, : extractor.width], speech.tokens)
        passages, breaks = cut_into_passages(anchors, speech.tokens)
        features = to_host(speech.inputs[:, : extractor.dimension])
        frame_seconds = extractor.config.frame_seconds
        for first in range(0, len(passages), _CLUSTERED_PASSAGES):
            some = passages[first : first + _CLUSTERED_PASSAGES]
            spoken = [features[span][anchors.is_speech[span]] for span, _ in some]
            for voice, passage in zip(group_by_voice(spoken, frame_seconds), some, strict=True):
                tasks.append(_Task((speaker, owner, first + voice), owner, passage))
        return tasks, breaks

    def _align_batch(
        self, voices: list[list[_Task]], utterances: Sequence[AlignerInput]
    ) -> list[tuple[_Task, AlignedPassage | None, str]]:
        """Each task, its alignment, and what its speaker got if adaptation fell short."""
        model, tasks = self.model, [task for voice in voices for task in voice]
        speakers = np.repeat(np.arange(len(voices)), list(map(len, voices)))
        inputs = [utterances[task.owner].inputs[task.passage.frames] for task in tasks]
        transcripts = [utterances[task.owner].tokens[task.passage.tokens] for task in tasks]
        width = model.extractor.width
        batch = batch_of([each[:, :width] for each in inputs], speakers)
        paths, (scores, outcome, *_) = force_align(model, self._engine, batch, transcripts)
        offsets, step = offsets_of(scores.lengths), model.acoustic.subsampling

        def measure(index: int) -> AlignedPassage | None:
            if (path := paths[index]) is None:
                return None
            return self._measure(tasks[index].passage, path, scores, offsets[index], step)

        fits = list(ordered_map(measure, range(len(tasks))))
        timings = [fit and fit.timing for fit in fits]
        if (other := self._edge_model) is not None:
            own = [each[:, width:] for each in inputs]
            timings = finer_timings(other, self._engine, own, speakers, transcripts, timings)

        def refine(index: int) -> tuple[_Task, AlignedPassage | None, str]:
            task, fit, timing = tasks[index], fits[index], timings[index]
            if fit and timing:
                fit = fit._replace(
                    timing=self._refined(timing, task.passage, utterances[task.owner])
                )
            return task, fit, outcome.shortfalls.get(int(speakers[index]), "")

        return list(ordered_map(refine, range(len(tasks))))

    def _refined(self, timing: Timing, passage: Passage, speech: AlignerInput) -> Timing:
        if (spectra := speech.spectra) is None:
            return timing
        config, step = self.model.extractor.config, self._spectra.step
        frame = config.frame_seconds
        start, end = (
            config.lead_seconds + frame * x for x in (passage.frames.start, passage.frames.stop)
        )
        first = math.ceil(start / step)  # so that no edge can leave its passage
        own, lead = spectra[first : math.ceil(end / step)], start - first * step
        phones = trimmed(lead + frame * timing.phones, lead + frame * timing.words, own, step)
        phones = refined(phones, own, step, end - first * step)
        cuts = np.array([frame * at - first * step for at, _ in speech.utterance.removed])
        return timing.with_phones((at_cuts(phones, cuts) - lead) / frame)

    def _measure(
        self, passage: Passage, path: FramePath, scores: Scores, first_frame: int, subsampling: int
    ) -> AlignedPassage:
        """The path's times and fit, in the passage's frames."""
        frames, pdfs = passage.num_frames, self.model.transitions.pdfs
        margins = self._background.margins(scores, first_frame, pdfs[path.alignment])
        timing = read_timing(self.model, path).in_inputs(subsampling, frames)
        return AlignedPassage(passage, timing, margins.repeat(subsampling)[:frames])

    def _conclude(
        self, speech: AlignerInput, fitted: list[AlignedPassage], breaks: list[Break]
    ) -> Alignment | str:
        utterance, _, tokens, start, _ = speech
        seconds = utterance.duration or 0.0
        frames, extractor = len(speech.inputs), self.model.extractor
        if not extractor.num_frames(round(seconds * extractor.config.sample_rate)):
            return "the audio is empty, or too short for one frame. Record or copy it again."
        if fitted or not tokens:
            fitted.sort(key=lambda each: each.passage.frames.start)
            breaks = breaks if frames > _LONG_FRAMES else []  # too short even for a pause
            phones, step = self.model.language.phones, extractor.config.frame_seconds
            return assemble(
                phones,
                step,
                utterance,
                tokens,
                fitted,
                breaks,
                start,
                extractor.config.lead_seconds,
            )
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


def _batches(tasks: Sequence[_Task], frames: int) -> list[list[list[_Task]]]:
    """Each batch is some voices, and each voice the tasks that are adapted together."""

    def length(*some: _Task) -> int:
        return sum(task.passage.num_frames for task in some)

    voices = []
    for _, group in groupby(sorted(tasks, key=lambda task: task.voice), lambda task: task.voice):
        own = list(group)
        count = min(math.ceil(length(*own) / _SPEAKER_FRAMES), len(own))
        voices += divide_evenly(own, length, count)
    return pack(voices, lambda voice: length(*voice), frames)
