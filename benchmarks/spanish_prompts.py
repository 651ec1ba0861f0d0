"""`asrkit train` on Asterisk's Spanish telephone prompts, with letters and with `--language es`.

    apt-get install asterisk-core-sounds-es asterisk-core-sounds-es-wav
    python -m benchmarks.spanish_prompts OUT

One woman says them all. Each fifth of the prompts is held out in turn, by their words. Prompts with
digits or signs are left out, so that both systems have the same words.
"""

import argparse
import json
import re
import sys
import zlib
from pathlib import Path

from asrkit.io.text import read_lines
from asrkit.lang.normalization import Normalizer
from benchmarks.commands import measured
from benchmarks.little_speech import Row, write_table

_TRANSCRIPTS = "usr/share/doc/asterisk-core-sounds-es/core-sounds-es.txt.gz"
_AUDIO = "usr/share/asterisk/sounds/es_MX_f_Allison"
_FOLDS = 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--root", type=Path, default=Path("/"), help="where the packages are")
    parser.add_argument("--language", default="es")
    parser.add_argument("--folds", type=int, default=_FOLDS, help="run only so many")
    options = parser.parse_intermixed_args()
    rows = []
    for _, line in read_lines(options.root / _TRANSCRIPTS):
        name, _, text = line.partition(":")
        path = options.root.absolute() / _AUDIO / f"{name}.wav"
        if (
            path.is_file()
            and not re.search(r"[\d*#@/(\[<]", text)
            and (words := Normalizer()(text))
        ):
            rows.append(Row(path, " ".join(words), "allison"))
    for system, flags in ("letters", []), ("phones", ["--language", options.language]):
        errors = words_tested = 0
        for fold in range(options.folds):
            folder = options.out / str(fold)
            test = [row for row in rows if zlib.crc32(row.text.encode()) % _FOLDS == fold]
            train = write_table([row for row in rows if row not in test], folder / "train.tsv")
            command = "train", train, "--test", write_table(test, folder / "test.tsv"), *flags
            measured(*command, "--out", folder / system, *options.overrides, output=sys.stderr)
            stages = json.loads((folder / system / "results.json").read_bytes())["stages"]
            count = sum(len(row.text.split()) for row in test)
            errors, words_tested = (
                errors + stages["final"]["decode"]["test"]["wer"] * count,
                words_tested + count,
            )
        print(f"{system}: WER {errors / words_tested:.2f} of {words_tested} words", flush=True)


if __name__ == "__main__":
    main()
