"""The flags of `asrkit validate`."""

from pathlib import Path

from asrkit.cli.arguments.command import AddCommand


def add_validate(command: AddCommand) -> None:
    example = "recordings --lexicon words.dict"
    validate = command("validate", "list all of a corpus's problems, before training", example)
    validate.add_argument(
        "corpus",
        type=Path,
        metavar="CORPUS",
        help="a folder of audio and transcripts, a CSV or TSV table, a Kaldi data directory, "
        "Lhotse manifests or Bliss XML",
    )
    validate.add_argument("--lexicon", type=Path, metavar="FILE", help="check against this lexicon")
    validate.add_argument("--lm", type=Path, metavar="FILE", help="check against this ARPA file")
    validate.add_argument("--all", action="store_true", help="list more than ten of each kind")
    validate.add_argument(
        "--strict", action="store_true", help="exit with 1 on warnings (errors always give 2)"
    )
    validate.add_argument("--format", choices=["text", "json"], default="text")
    validate.add_argument("--jobs", type=int, metavar="N", help="threads (default: all cores)")
    validate.add_argument(
        "--allow-commands",
        action="store_true",
        help="run the commands that a wav.scp or a manifest holds",
    )
