"""What `make en-us` and `make en-us-large` run: train a ready model, and pack it into the package.

python -m asrkit.model.ready en-us|en-us-large OUT --children CORPUS [key=value ...]
"""

import argparse
import csv
import subprocess
import sys
from pathlib import Path

from asrkit.data.forms.detection import list_corpus
from asrkit.model.ready import ENGLISH, LARGE_ENGLISH, packed_file
from asrkit.model.ready.packing import cmudict_file, pack, write_checksum
from asrkit.pipeline.recipes import quoted

_LAST_STAGES = {ENGLISH: "robust", LARGE_ENGLISH: "encoder"}


def write_table(corpus: Path, path: Path) -> None:
    """List the corpus without every eighth speaker, who are left for testing."""
    entries = list_corpus(corpus.absolute(), needs_text=True).entries
    tested = sorted({str(each.speaker) for each in entries})[4::8]
    entries = [each for each in entries if each.speaker not in tested]
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        rows = ((each.audio, each.text, each.speaker) for each in entries)
        csv.writer(file, delimiter="\t").writerows([("path", "text", "speaker"), *rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=list(_LAST_STAGES))
    parser.add_argument("out", type=Path)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--children", type=Path, required=True, help="train of speechocean762")
    options = parser.parse_intermixed_args()

    def run(*settings: str) -> None:
        recipe = f"recipe={options.name.replace('-', '_')}"
        command = ["run", recipe, f"lexicon={cmudict_file()}", f"out={options.out}", *settings]
        if status := subprocess.call(
            [sys.executable, "-m", "asrkit", *command, *options.overrides]
        ):
            sys.exit(status)

    write_table(options.children, table := options.out / "children.tsv")
    last = f"stages.{_LAST_STAGES[options.name]}"
    settings = [f"{last}.more_corpora=[{quoted(str(table))}]"]
    if options.name == ENGLISH:
        run("until=chain")
        settings.append(f"{last}.start={quoted(str(options.out / 'chain/model'))}")
    run(*settings)
    path = packed_file(options.name)
    pack(options.out / _LAST_STAGES[options.name] / "model", cmudict_file(), path)
    write_checksum(path)
    print(f"{path}: {path.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
