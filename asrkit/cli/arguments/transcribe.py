"""The flags of `asrkit transcribe`."""

from pathlib import Path

from asrkit.cli.arguments.classes import add_class, add_open_words
from asrkit.cli.arguments.command import AddCommand
from asrkit.cli.arguments.features import add_external

# Settings of the search, which are the model's own unless they are given.
SEARCH_FLAGS = {
    "lm_weight": (float, "acoustic scores are divided by it"),
    "word_penalty": (float, "taken from a path's score for each word"),
    "beam": (float, "how far behind the best a path may fall"),
    "lattice_beam": (float, "the same, for paths that stay in the lattice"),
    "adaptation_beam": (float, "the beam of the passes that adapt to a speaker"),
    "max_active": (int, "states that go on to the next frame"),
}


def add_transcribe(command: AddCommand) -> None:
    transcribe = command("transcribe", "recognise speech", "exp/an4/tri3/model call.wav")
    add = transcribe.add_argument
    add("model", type=Path, metavar="MODEL", help="a model folder, or en-us")
    add(
        "audio",
        type=Path,
        metavar="AUDIO",
        nargs="+",
        help="files, folders, manifests, or - for stdin",
    )
    add("--format", type=str.lower, choices=["text", "json", "ctm", "srt"], default="text")
    add("--out", type=Path, metavar="DIR", help="write a file for each recording there")
    add(
        "--speakers",
        choices=["auto", "separate", "same"],
        default="auto",
        help="who spoke the recordings (default: as a folder or a manifest has it)",
    )
    add(
        "--channel",
        type=lambda text: int(text) if text.isdecimal() else text,
        default="auto",
        metavar="auto|mix|separate|N",
        help="N counts from 0 (default: apart if they carry different speech)",
    )
    graph = transcribe.add_mutually_exclusive_group().add_argument
    graph("--lm", type=Path, metavar="ARPA", help="a language model, in place of the model's")
    graph("--text", type=Path, metavar="FILE", help="sentences to expect, one on each line")
    graph("--grammar", type=Path, metavar="FILE", help="JSGF, an FST as text, or a list of phrases")
    add_class(transcribe, "the entries of a class: a list or a grammar")
    add_open_words(transcribe)
    add("--rescore-lm", type=Path, metavar="ARPA", help="a larger LM")
    add("--on-the-fly", action="store_true", help="apply that LM during the search")
    add_external(transcribe)
    add("--allow-commands", action="store_true", help="run the commands that a wav.scp holds")
    add("--jobs", type=int, metavar="N", help="threads; all cores by default")
    add("--device", default="cpu", help="cpu, cuda or cuda:N")
    add("--backend", choices=["auto", "native", "tensor", "k2", "tree"], default="auto")
    tuning = transcribe.add_argument_group("tuning (default: as the model has it)").add_argument
    for key, (kind, meaning) in SEARCH_FLAGS.items():
        tuning(f"--{key.replace('_', '-')}", type=kind, metavar="N", help=meaning)
