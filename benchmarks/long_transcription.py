"""The WER of one long recording, beside that of the utterances that it was joined from.

python -m benchmarks.long_transcription MODEL LibriSpeech/dev-clean-2
"""

import argparse
import resource
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import chain, zip_longest
from pathlib import Path

import jiwer

from asrkit import Recognizer, Transcript
from benchmarks.long_audio import utterances_of, write_joined

_Utterance = tuple[str, Path, list[str]]


def speaker_of(utterance: str) -> str:
    return utterance.split("-")[0]


def in_turns(utterances: list[_Utterance], turn: int, speakers: int) -> Iterator[_Utterance]:
    """The first few speakers take turns of that many utterances, as in a conversation."""
    by_speaker = defaultdict(list)
    for utterance in utterances:
        by_speaker[speaker_of(utterance[0])].append(utterance)
    turns = (
        [own[start : start + turn] for start in range(0, len(own), turn)]
        for own in list(by_speaker.values())[:speakers]
    )
    return chain.from_iterable(filter(None, chain.from_iterable(zip_longest(*turns))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("part", type=Path, help="a LibriSpeech part's folder")
    parser.add_argument("--seconds", type=float, default=3600)
    parser.add_argument("--turn", type=int, help="change the speaker after that many utterances")
    parser.add_argument("--speakers", type=int, default=26, help="that take turns")
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    recognizer, jobs = Recognizer.load(options.model), options.jobs
    utterances = list(utterances_of(options.part))
    paths = {name: path for name, path, _ in utterances}
    if options.turn:
        utterances = list(in_turns(utterances, options.turn, options.speakers))

    with tempfile.TemporaryDirectory() as folder:
        recording = Path(folder) / "joined.wav"
        joined = write_joined(iter(utterances), options.seconds, recording)
        files, speakers = [paths[u.id] for u in joined], [speaker_of(u.id) for u in joined]
        reference = " ".join(word for utterance in joined for word in utterance.words).lower()
        print(
            f"{joined[-1].end_seconds:.0f} s, {len(joined)} utterances, "
            f"{len(set(speakers))} speakers, {len(reference.split())} words"
        )
        ways: dict[str, Callable[[], list[Transcript]]] = {
            "one recording": lambda: recognizer.transcribe([recording], jobs=jobs),
            "utterances, each alone": lambda: recognizer.transcribe(files, jobs=jobs),
            "utterances, by speaker": lambda: recognizer.transcribe(
                files, speakers=speakers, jobs=jobs
            ),
        }
        for name, way in ways.items():
            wall, cpu = time.perf_counter(), time.process_time()
            heard = " ".join(transcript.text for transcript in way()).lower()
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            print(
                f"{name:24} WER {100 * jiwer.wer(reference, heard):.2f}  {wall:.1f} s  "
                f"{cpu:.1f} s of CPU  peak so far {peak:.2f} GB",
                flush=True,
            )


if __name__ == "__main__":
    main()
