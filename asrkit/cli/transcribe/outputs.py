"""Transcripts as text, JSON, CTM or SRT, and the folder that gets a file for each."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from asrkit.cli.transcribe.inputs import Recording
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.io.atomic import write_text
from asrkit.lattice.ctm import format_ctm
from asrkit.lattice.times import Token
from asrkit.recognizer.subtitles import format_srt
from asrkit.recognizer.transcript import Transcript

_SKIPPED_FILE = "skipped.tsv"


def format_transcript(name: str, transcript: Transcript, form: str) -> str:
    if form == "json":
        fields = {"id": name, "text": transcript.text, **asdict(transcript)}
        return json.dumps(fields, ensure_ascii=False) + "\n"
    if form == "ctm":
        return format_ctm(name, (Token(**asdict(word)) for word in transcript.words))
    if form == "srt":
        return format_srt(transcript.words)
    return f"{name} {transcript.text}".rstrip() + "\n"


class Folder:
    """Mirrors the tree of the inputs. All that could stop a file is checked before any work."""

    def __init__(
        self, root: Path, form: str, recordings: Sequence[Recording], *, overwrite: bool
    ) -> None:
        self._root, self._form = root, form
        files = [self._file(e) for e in recordings if not isinstance(e.source, AsrkitError)]
        files.append(root / _SKIPPED_FILE)
        # They may be the user's own transcripts, which have just these names.
        if not overwrite and (taken := list(filter(os.path.lexists, files))):
            others = f", as do {len(taken) - 1} more of the results' files" if taken[1:] else ""
            raise AsrkitError(
                f"{taken[0]}: this exists already{others}. "
                "Choose another folder with --out DIR, or add --overwrite."
            )
        for folder in sorted({parent for file in files for parent in file.parents}):
            require(
                folder.is_dir() or not folder.exists(),
                f"{folder}: this is a file, so it cannot hold results. Choose another --out DIR.",
            )
        root.mkdir(parents=True, exist_ok=True)

    def write(self, recording: Recording, transcript: Transcript) -> None:
        """A text file has no id, so that beside its audio it is a corpus to align or train on."""
        file = self._file(recording)
        file.parent.mkdir(parents=True, exist_ok=True)
        if self._form == "text":
            write_text(file, transcript.text + "\n")
        else:
            write_text(file, format_transcript(recording.id, transcript, self._form))

    def list_skipped(self, skipped: Sequence[Skipped]) -> None:
        file = self._root / _SKIPPED_FILE
        if skipped or file.exists():
            rows = (f"{name}\ttranscribe\t{' '.join(reason.split())}\n" for name, reason in skipped)
            write_text(file, "utterance\tstep\treason\n" + "".join(rows))

    def _file(self, recording: Recording) -> Path:
        return self._root / f"{recording.place}.{'txt' if self._form == 'text' else self._form}"
