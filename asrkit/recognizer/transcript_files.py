"""Transcripts as text, JSON, CTM or SRT, and the folder that gets a file for each."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

from asrkit.decoding.transcript import Transcript, Word, json_fields
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.lattice.times import Token, format_ctm
from asrkit.recognizer.result_folder import Invocation, Job, ResultFolder
from asrkit.speech.skipped import SKIPPED_TABLE, format_skipped
from asrkit.speech.sources import InputRecording, WaveSource

_LINE_CHARACTERS = 42
_CUE_CHARACTERS = 74  # leaves room to break two lines between words
_CUE_SECONDS = 7.0
_PAUSE_SECONDS = 0.7  # that always ends a cue
# What players take for a tag, a style, an entity or the arrow between times.
_MARKUP = re.compile(r"[<>]|\{(?=\\|\w:)|&(?=#?\w+;)")
_ENTITIES = {"<": "&lt;", ">": "&gt;", "{": "&#123;", "&": "&amp;"}


def format_transcript(name: str, transcript: Transcript, form: str) -> str:
    if form == "json":
        fields = {"id": name, "text": transcript.text, **json_fields(transcript)}
        return json.dumps(fields, ensure_ascii=False) + "\n"
    if form == "ctm":
        return "".join(
            format_ctm(name, [Token(w.text, w.start, w.end, w.confidence)], (w.channel or 0) + 1)
            for w in sorted(transcript.words, key=lambda word: word.channel or 0)
        )
    if form == "srt":
        return format_srt(transcript.words)
    return f"{name} {transcript.text}".rstrip() + "\n"


class TranscriptFolder(ResultFolder):
    """A folder that mirrors the tree of the inputs, with a transcript for each recording.

    Attributes:
        due: The recordings that are left to do, and those that are pooled with them.
    """

    def __init__(self, run: Invocation, recordings: Sequence[InputRecording], form: str) -> None:
        self._form = form
        self._suffix = ".txt" if form == "text" else f".{form}"
        jobs = {
            place: Job(name, file, [source.speaker], [source.seconds, source.version])
            for name, place, source, file in recordings
            if isinstance(source, WaveSource)
        }
        super().__init__(run, jobs, [self._suffix], [SKIPPED_TABLE])
        if form == "text":
            _check_hides_no_transcript([run.out / f"{each.place}.txt" for each in recordings])
        self.due = [
            each
            for each in recordings
            if isinstance(each.source, AsrkitError) or self.needs(each.place, each.source.speaker)
        ]

    def add_transcript(self, recording: InputRecording, transcript: Transcript) -> None:
        """Write its file. Text has no id, so beside its audio it is a corpus to train on."""
        if self._form == "text":
            text = transcript.text + "\n"
        else:
            text = format_transcript(recording.id, transcript, self._form)
        self.add(recording.place, {self._suffix: text})

    def conclude(self, skipped: Sequence[Skipped]) -> None:
        table = format_skipped(("transcribe", each) for each in skipped)
        self.write_table(SKIPPED_TABLE, table if skipped else None)
        self.finish((name for name, _ in skipped), spare_last_trace=True)


def _check_hides_no_transcript(files: Sequence[Path]) -> None:
    """Refuse a NAME.txt that a corpus would prefer to its own transcript, and train on."""
    stems = {(file.parent, file.stem) for file in files}
    for folder in sorted(filter(Path.is_dir, {file.parent for file in files})):
        for path in sorted(folder.iterdir()):
            name = Path(path.name.removesuffix(".gz"))
            is_own = name.suffix.lower() in (".lab", ".textgrid") and (folder, name.stem) in stems
            require(
                not is_own and not name.name.endswith(".trans.txt"),
                f"{path}: a .txt file beside this transcript would be read in its place. "
                "Choose another folder with --out DIR.",
            )


def format_srt(words: Sequence[Word]) -> str:
    """SubRip subtitles. Each cue holds one channel's words, so two channels' may overlap."""
    channels = dict.fromkeys(word.channel for word in words)
    cues = [cue for each in channels for cue in _cues([w for w in words if w.channel == each])]
    return "".join(
        f"{number}\n{_time(cue[0].start)} --> {_time(cue[-1].end)}\n{_lines(cue)}\n\n"
        for number, cue in enumerate(sorted(cues, key=lambda cue: cue[0].start), 1)
    )


def _cues(words: Sequence[Word]) -> Iterator[Sequence[Word]]:
    start = 0
    while start < len(words):
        stop = start + 1
        while stop < len(words) and _fits(words[start : stop + 1]):
            stop += 1
        if stop < len(words) and _pause_before(words, stop) < _PAUSE_SECONDS:
            # The cue is full, and a breath in its second half is a better place to end it.
            places = range(stop, (start + stop) // 2, -1)
            stop = max(places, key=lambda place: round(_pause_before(words, place), 3))
        yield words[start:stop]
        start = stop


def _pause_before(words: Sequence[Word], index: int) -> float:
    return words[index].start - words[index - 1].end


def _fits(cue: Sequence[Word]) -> bool:
    return (
        len(_text(cue)) <= _CUE_CHARACTERS
        and cue[-1].end - cue[0].start <= _CUE_SECONDS
        and all(later.start - word.end < _PAUSE_SECONDS for word, later in pairwise(cue))
    )


def _lines(cue: Sequence[Word]) -> str:
    lines = [_text(cue)]
    if len(lines[0]) > _LINE_CHARACTERS and len(cue) > 1:
        breaks = ([_text(cue[:place]), _text(cue[place:])] for place in range(1, len(cue)))
        lines = min(breaks, key=lambda pair: max(map(len, pair)))
    return _MARKUP.sub(lambda match: _ENTITIES[match[0]], "\n".join(lines))


def _text(words: Sequence[Word]) -> str:
    return " ".join(word.text for word in words)


def _time(seconds: float) -> str:
    whole, milliseconds = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02},{milliseconds:03}"
