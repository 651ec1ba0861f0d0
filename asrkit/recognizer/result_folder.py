"""The folder of `align` and `transcribe`: files for each recording, from a run that can resume."""

import hashlib
import json
import logging
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from asrkit.errors import require
from asrkit.io.file_names import with_suffix
from asrkit.io.outputs import Outputs, append_record, read_records
from asrkit.version import __version__

logger = logging.getLogger(__name__)

_PROGRESS_FILE = ".asrkit-progress"
_TABLE = ("asrkit align or asrkit transcribe",)  # the source of a table about the latest run
_RESULT_SUFFIXES = (".txt", ".json", ".jsonl", ".ctm", ".srt", ".textgrid")
_SAMPLED_BYTES = 1 << 16


class Invocation(NamedTuple):
    """A run of a command. Only a run that is the same in all of this resumes it."""

    verb: str
    out: Path
    corpora: Sequence[Path]
    inputs: Sequence[Path]  # all that it was given to read, which is never replaced
    settings: Mapping[str, object]  # as JSON
    files: Sequence[Path]  # any others that the results depend on


class Job(NamedTuple):
    """A recording to write results for."""

    utterance: str  # the id of its first
    audio: Path | None  # None for a pipe
    speakers: Sequence[str | None]
    details: object  # all else that the results depend on, as JSON


class ResultFolder:
    """The results of `jobs`, by place: a relative path without a suffix.

    Whatever is in their way is refused at once.

    Attributes:
        finished: By place, the notes of the jobs that the same command did before it was stopped.
    """

    def __init__(
        self,
        run: Invocation,
        jobs: Mapping[str, Job],
        suffixes: Collection[str],
        tables: Iterable[str],
    ) -> None:
        folder = run.out
        require(
            folder.exists() or folder.suffix.lower() not in _RESULT_SUFFIXES,
            f"{folder}: this is named like a file, but --out is a folder, which gets a file for "
            "each recording. Give a folder's name.",
        )
        self._out = Outputs(folder, run.inputs)
        self._jobs = jobs
        self._verb = run.verb
        self._corpus = _digest([self._verb, sorted(map(os.path.realpath, run.corpora))])[:12]
        paths = {job.audio for job in jobs.values()}
        audio = {path: [f"{self._verb} {mark}" for mark in _audio_marks(path)] for path in paths}
        self._sources = {place: audio[job.audio] for place, job in jobs.items()}
        self._names = {place: {end: with_suffix(place, end) for end in suffixes} for place in jobs}
        files = {name: self._sources[p] for p in jobs for name in self._names[p].values()}
        self._out.check(files | dict.fromkeys(tables, _TABLE))
        self._progress = folder / _PROGRESS_FILE
        self._command = _run_digest(run, jobs)
        self.finished: dict[str, Any] = {
            line["place"]: line["note"]
            for line in read_records(self._progress)
            if line.get("command") == self._command
            and all((folder / name).exists() for name in self._names[line["place"]].values())
        }
        self._written = set(self.finished)
        due = (jobs[place] for place in jobs.keys() - self._written)
        self._due_speakers = {speaker for job in due for speaker in job.speakers} - {None}

    def needs(self, place: str, speaker: str | None) -> bool:
        """Whether that speech is left to do, or is adapted to together with some that is."""
        return place not in self.finished or speaker in self._due_speakers

    def start(self) -> None:
        """Make the folder, so that one that cannot be written shows before the work."""
        self._out.folder.mkdir(parents=True, exist_ok=True)
        self._progress.touch()
        if self.finished:
            message = "%s: %d of %d recordings are done already"
            logger.info(message, self._out.folder, len(self.finished), len(self._jobs))

    def add(self, place: str, texts: Mapping[str, str], note: object = None) -> None:
        """Write a job's texts, by suffix. A run that resumes finds `note` in `finished`."""
        audio = self._sources[place]
        source = (*audio, self._mark(self._jobs[place].utterance)) if audio else ()
        for suffix, text in texts.items():
            self._out.write(self._names[place][suffix], text, source)
        self._written.add(place)
        line = {"command": self._command, "place": place, "note": note}
        append_record(self._progress, json.dumps(line).encode() + b"\n")

    def write_table(self, name: str, text: str | None) -> None:
        """Write a file about the whole run. None removes an earlier one."""
        if text is None:
            self._out.remove(name, _TABLE)
        else:
            self._out.write(name, text, _TABLE)

    def finish(self, failed: Iterable[str], *, spare_last_trace: bool) -> None:
        """Remove the earlier results of the utterances that failed, which would pass for new.

        With `spare_last_trace`, one stays if its audio is gone.
        """
        marks = list(map(self._mark, {*failed} - {self._jobs[p].utterance for p in self._written}))
        for place in self._jobs.keys() - self._written:
            for name in self._names[place].values():
                self._out.remove(name, self._sources[place])
        for name in self._out.made_from(marks):
            source = self._out.latest(name)[1] or ()
            if not spare_last_trace or Path(source[0].removeprefix(f"{self._verb} ")).exists():
                self._out.remove(name, source)
        self._progress.unlink(missing_ok=True)

    def _mark(self, utterance: str) -> str:
        """Finds a result again when its audio can no longer be opened."""
        return f"{self._corpus} {utterance}"


def _audio_marks(path: Path | None) -> list[str]:
    """What identifies a recording: its path, and a sample of its bytes in case it was moved."""
    if path is None or not os.path.isfile(path):  # noqa: PTH113, since Path's raises on a long name
        return []
    marks = [os.path.realpath(path)]
    with suppress(OSError), path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _SAMPLED_BYTES, 0) // 2)
        marks.append(f"{size} {hashlib.sha256(file.read(_SAMPLED_BYTES)).hexdigest()[:20]}")
    return marks


def _run_digest(run: Invocation, jobs: Mapping[str, Job]) -> str:
    """A hash that changes with any setting, job or file that the results depend on."""
    files = [*filter(os.path.isfile, run.inputs), *run.files]
    audio = [job.audio for job in jobs.values()]
    if not all(path and os.path.isfile(path) for path in audio):  # noqa: PTH113
        return os.urandom(8).hex()  # what a pipe holds is not known
    stats = {str(path): path.stat() for path in filter(None, [*files, *audio])}
    stamps = {path: [stat.st_size, stat.st_mtime_ns] for path, stat in stats.items()}
    return _digest([__version__, run.settings, jobs, stamps])[:20]


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()
