"""What `asrkit adapt` gains: half of a speaker's utterances adapt a model, and the rest test it.

    python -m benchmarks.adapting RUN [--stage tri2] [--speakers 6]
    python -m benchmarks.adapting RUN --model en-us

RUN is a folder of `recipe=mini_librispeech`.
"""

import argparse
import json
import tempfile
from collections import defaultdict
from pathlib import Path

import jiwer

from benchmarks.commands import asrkit

_METHODS = ("none", "fmllr", "mllr", "map", "mllr,map", "mllr,map --unsupervised")


def recognised(model: Path, halves: list[list[str]], method: str, folder: Path) -> dict[str, str]:
    learnt, tested = folder / "learnt.jsonl", folder / "tested.jsonl"
    for path, lines in zip((learnt, tested), halves, strict=True):
        path.write_text("\n".join(lines), "utf-8")
    if method != "none":
        flags = [] if method == "default" else ["--method", *method.split()]
        asrkit("adapt", model, learnt, "--out", folder / "model", *flags)
        model = folder / "model"
    lines = asrkit("transcribe", model, tested).splitlines()
    return {line.split()[0]: line.partition(" ")[2] for line in lines}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--stage", default="tri2")
    parser.add_argument("--model", type=Path, help="in place of the stage, by the default method")
    parser.add_argument("--speakers", type=int, default=6)
    options = parser.parse_args()
    speakers, texts, seconds = defaultdict(list), {}, defaultdict[str, float](float)
    for line in (options.run / "data/dev.cuts.jsonl").read_text("utf-8").splitlines():
        [said] = json.loads(line)["supervisions"]
        speakers[said["speaker"]].append(line)
        texts[said["id"]] = said["text"]
        seconds[said["speaker"]] += said["duration"]
    chosen = sorted(seconds, key=seconds.__getitem__)[-options.speakers :]
    print(f"about {sum(seconds[each] for each in chosen) / len(chosen) / 2:.0f} s to adapt to")
    for method in ("none", "default") if options.model else _METHODS:
        heard: dict[str, str] = {}
        for lines in map(speakers.__getitem__, chosen):
            with tempfile.TemporaryDirectory() as folder:
                model = options.model or options.run / options.stage / "model"
                halves = [lines[::2], lines[1::2]]
                heard |= recognised(model, halves, method, Path(folder))
        references = [texts[name].lower() for name in heard]
        rate = jiwer.wer(references, [each.lower() for each in heard.values()])
        print(
            f"| {method} | {100 * rate:.2f} | {len(' '.join(references).split())} words |",
            flush=True,
        )


if __name__ == "__main__":
    main()
