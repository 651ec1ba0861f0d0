"""Transcripts as text, JSON, CTM or SRT, and the folder that gets a file for each."""

import json
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from asrkit.cli.result_folder import Job, ResultFolder
from asrkit.decoding.transcript import Transcript, json_fields
from asrkit.errors import Skipped, require
from asrkit.lattice.ctm import format_ctm
from asrkit.lattice.times import Token
from asrkit.recognizer.subtitles import format_srt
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
    if form == "srt":
        return format_srt(transcript.words)
    return f"{name} {transcript.text}".rstrip() + "\n"


class Folder:
    """Mirrors the tree of the inputs. All that could stop a file is checked before any work.

    Attributes:
        due: The recordings that are left to do, and those that are pooled with them.
    """

    def __init__(self, options: Namespace, recordings: Sequence[InputRecording]) -> None:
        self._form = options.format
        self._suffix = ".txt" if self._form == "text" else f".{self._form}"
        sources = {each.place: each.source for each in recordings}
        speakers = {place: s.speaker for place, s in sources.items() if isinstance(s, WaveSource)}
        jobs = {
            each.place: Job(each.id, each.file, [each.source.seconds, each.source.speaker])
            for each in recordings
            if isinstance(each.source, WaveSource)
        }
        self._out = ResultFolder(options, options.audio, jobs, [self._suffix], [SKIPPED_TABLE])
        if self._form == "text":
            _check_hides_no_transcript([options.out / f"{place}.txt" for place in sources])
        finished = self._out.finished
        pooled = {speakers[place] for place in speakers.keys() - finished.keys()} - {None}
        self.due = [r for r in recordings if r.place not in finished or speakers[r.place] in pooled]

    def start(self) -> None:
        self._out.start()

    def add(self, recording: InputRecording, transcript: Transcript) -> None:
        """A text file has no id, so that beside its audio it is a corpus to align or train on."""
        if self._form == "text":
            text = transcript.text + "\n"
        else:
            text = format_transcript(recording.id, transcript, self._form)
        self._out.add(recording.place, {self._suffix: text})

    def finish(self, skipped: Sequence[Skipped]) -> None:
        table = format_skipped(("transcribe", each) for each in skipped)
        self._out.write_table(SKIPPED_TABLE, table if skipped else None)
        self._out.finish((name for name, _ in skipped), spare_last_trace=True)


def _check_hides_no_transcript(files: Sequence[Path]) -> None:
    """In a corpus NAME.txt is preferred, so training would learn from the recogniser's errors."""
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
