"""Transcripts as text, JSON, CTM or subtitles, and the folder that gets a file for each."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from asrkit.decoding.transcript import Transcript, json_fields
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.lattice.times import Token, format_ctm
from asrkit.recognizer.result_folder import Invocation, Job, ResultFolder
from asrkit.recognizer.subtitles import SUBTITLES, format_subtitles
from asrkit.speech.skipped import SKIPPED_TABLE, format_skipped
from asrkit.speech.sources import InputRecording, WaveSource


def format_transcript(name: str, transcript: Transcript, form: str) -> str:
    if form == "json":
        fields = {"id": name, "text": transcript.text, **json_fields(transcript)}
        return json.dumps(fields, ensure_ascii=False) + "\n"
    if form == "ctm":
        return "".join(
            format_ctm(name, [Token(w.text, w.start, w.end, w.confidence)], (w.channel or 0) + 1)
            for w in sorted(transcript.words, key=lambda word: word.channel or 0)
        )
    if form in SUBTITLES:
        channels = dict.fromkeys(word.channel for word in transcript.words)
        spaced = [replace(word, text=f"{word.text} ") for word in transcript.words]
        return format_subtitles(
            [("", [w for w in spaced if w.channel == x]) for x in channels], form
        )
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
            is_own = (
                name.suffix.lower() in (".lab", ".textgrid", ".eaf", ".docx")
                and (folder, name.stem) in stems
            )
            require(
                not is_own and not name.name.endswith(".trans.txt"),
                f"{path}: a .txt file beside this transcript would be read in its place. "
                "Choose another folder with --out DIR.",
            )
