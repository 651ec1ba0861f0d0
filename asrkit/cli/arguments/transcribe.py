"""The flags of `asrkit transcribe`."""

from pathlib import Path

from asrkit.cli.arguments.command import AddCommand


def add_transcribe(command: AddCommand) -> None:
    transcribe = command("transcribe", "recognise audio files", "exp/an4/tri3/model call.wav")
    transcribe.add_argument("model", type=Path, metavar="MODEL", help="a model folder")
    transcribe.add_argument(
        "audio", type=Path, metavar="AUDIO", nargs="+", help="an utterance each"
    )
    transcribe.add_argument("--format", choices=["text", "json", "ctm"], default="text")
    transcribe.add_argument("--rescore-lm", type=Path, metavar="ARPA", help="a larger LM")
    transcribe.add_argument(
        "--on-the-fly", action="store_true", help="apply that LM during the search"
    )
    transcribe.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    transcribe.add_argument("--backend", choices=["auto", "native", "k2"], default="auto")
