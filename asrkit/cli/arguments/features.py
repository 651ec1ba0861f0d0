"""The flags of `asrkit features`."""

from argparse import ArgumentParser
from pathlib import Path

from asrkit.cli.arguments.command import AddCommand


def add_features(command: AddCommand) -> None:
    example = "recordings ark,scp:feats.ark,feats.scp kind=fbank mel_bins=40"
    parser = command("features", "compute features, or convert Kaldi's and HTK's", example)
    parser.add_argument(
        "input",
        metavar="INPUT",
        help="an audio file or any corpus; or ark:FILE, scp:FILE or htk:FOLDER, with - for a pipe",
    )
    parser.add_argument(
        "output",
        metavar="OUTPUT",
        help="ark:FILE, ark,t:FILE, ark,scp:ARK,SCP or htk:FOLDER, with - for a pipe",
    )
    parser.add_argument(
        "overrides", nargs="*", metavar="key=value", help="settings, as features.* in a recipe"
    )
    parser.add_argument(
        "--model",
        type=Path,
        metavar="MODEL",
        help="normalise and transform them as this model does",
    )
    stage = parser.add_mutually_exclusive_group()
    stage.add_argument("--base", action="store_true", help="stop at that model's base features")
    stage.add_argument("--adapt", action="store_true", help="also apply each speaker's fMLLR")
    add_external(parser)
    add_compression(parser)
    parser.add_argument(
        "--htk-kind", metavar="KIND", help="such as FBANK_K (default: the input's, or USER)"
    )
    parser.add_argument(
        "--frame-shift",
        type=float,
        metavar="MS",
        help="to state in HTK files that are made from an archive (default: 10)",
    )
    add_reading(parser)


def add_external(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--external",
        action="append",
        default=[],
        metavar="[NODE=]TABLE",
        help="the features that a network's external node joins to the audio, such as scp:FILE",
    )


def add_compression(parser: ArgumentParser) -> None:
    forms = parser.add_mutually_exclusive_group()
    forms.add_argument(
        "--compress",
        action="store_const",
        const="auto",
        dest="compression",
        help="as Kaldi does by default, or as HTK's _C_K",
    )
    forms.add_argument(
        "--compress-as",
        type=str.upper,
        choices=["CM", "CM2", "CM3"],
        dest="compression",
        help="in that one of Kaldi's forms",
    )


def add_reading(parser: ArgumentParser) -> None:
    parser.add_argument("--utt2spk", type=Path, metavar="FILE", help="each utterance's speaker")
    add_allow_commands(parser)


def add_allow_commands(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--allow-commands",
        action="store_true",
        help="run the commands that a specifier, an scp file or a corpus holds",
    )
