"""Transcripts as text, JSON, CTM or SRT, and the folder that gets a file for each."""

import json
from collections.abc import Sequence
from pathlib import Path

from asrkit.cli.transcribe.inputs import Recording
from asrkit.errors import Skipped, require
from asrkit.io.output_folder import OutputFolder
from asrkit.lattice.ctm import format_ctm
from asrkit.lattice.times import Token
from asrkit.recognizer.subtitles import format_srt
from asrkit.recognizer.transcript import Transcript, json_fields

_SKIPPED_FILE = "skipped.tsv"


def format_transcript(name: str, transcript: Transcript, form: str) -> str:
    if form == "json":
        fields = {"id": name, "text": transcript.text, **json_fields(transcript)}
        return json.dumps(fields, ensure_ascii=False) + "\n"
    if form == "ctm":
        return format_ctm(
            name, (Token(w.text, w.start, w.end, w.confidence) for w in transcript.words)
        )
    if form == "srt":
        return format_srt(transcript.words)
    return f"{name} {transcript.text}".rstrip() + "\n"


class Folder(OutputFolder):
    """Mirrors the tree of the inputs. All that could stop a file is checked before any work."""

    def __init__(self, root: Path, form: str, recordings: Sequence[Recording]) -> None:
        self._form = form
        super().__init__(root, [*map(self._name, recordings), _SKIPPED_FILE])
        if form == "text":
            _check_hides_no_transcript([root / self._name(each) for each in recordings])

    def add(self, recording: Recording, transcript: Transcript) -> None:
        """A text file has no id, so that beside its audio it is a corpus to align or train on."""
        if self._form == "text":
            text = transcript.text + "\n"
        else:
            text = format_transcript(recording.id, transcript, self._form)
        self.write(self._name(recording), text)

    def leave_out(self, recording: Recording) -> None:
        self.remove(self._name(recording))

    def list_skipped(self, skipped: Sequence[Skipped]) -> None:
        rows = (f"{name}\ttranscribe\t{' '.join(reason.split())}\n" for name, reason in skipped)
        if skipped:
            self.write(_SKIPPED_FILE, "utterance\tstep\treason\n" + "".join(rows))
        else:
            self.remove(_SKIPPED_FILE)

    def _name(self, recording: Recording) -> str:
        return f"{recording.place}.{'txt' if self._form == 'text' else self._form}"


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
