"""Short ways to declare commands and flags, and the flags that several commands share."""

import argparse
from pathlib import Path
from typing import Any


class Flags:
    """The arguments of a command, or a group of them. Other keywords go to `add_argument`."""

    def __init__(self, parser: Any) -> None:
        self.parser = parser

    def text(self, name: str, metavar: str | None, meaning: str | None, **more: Any) -> None:
        self.parser.add_argument(name, metavar=metavar, help=meaning, **more)

    def path(self, name: str, metavar: str | None, meaning: str, **more: Any) -> None:
        self.text(name, metavar, meaning, type=Path, **more)

    def paths_or_none(self, name: str, metavar: str, meaning: str) -> None:
        """With nargs="*", argparse would take none wherever a flag comes before them."""
        action = self.parser.add_argument(
            name, metavar=metavar, help=meaning, type=Path, nargs="+", default=[]
        )
        action.required = False

    def count(self, name: str, meaning: str, **more: Any) -> None:
        self.text(name, "N", meaning, type=int, **more)

    def number(self, name: str, metavar: str | None, meaning: str, **more: Any) -> None:
        self.text(name, metavar, meaning, type=float, **more)

    def repeated(self, name: str, metavar: str, meaning: str, **more: Any) -> None:
        self.text(name, metavar, meaning, action="append", default=[], **more)

    def switch(self, name: str, meaning: str, **more: Any) -> None:
        self.parser.add_argument(name, action="store_true", help=meaning, **more)

    def choice(
        self, name: str, choices: list[str], meaning: str | None = None, **more: Any
    ) -> None:
        """The first choice is the default, unless another is given."""
        more.setdefault("default", choices[0])
        self.text(name, None, meaning, choices=choices, **more)

    def one_of(self, required: bool = False) -> "Flags":
        """A group of flags that exclude each other."""
        return Flags(self.parser.add_mutually_exclusive_group(required=required))

    def debug(self) -> None:
        self.switch("--debug", "show details and tracebacks", default=argparse.SUPPRESS)

    def model(self, meaning: str = "a model folder, en-us or en-us-large") -> None:
        self.path("model", "MODEL", meaning)

    def out(self, meaning: str, metavar: str = "DIR") -> None:
        self.path("--out", metavar, meaning, required=True)

    def overrides(self, meaning: str) -> None:
        self.text("overrides", "key=value", meaning, nargs="*")

    def allow_commands(self, holder: str = "a specifier, an scp file or a corpus") -> None:
        self.switch("--allow-commands", f"run the commands that {holder} holds")

    def device(self) -> None:
        self.text("--device", None, "cpu, cuda or cuda:N", default="cpu")

    def classes(self, meaning: str) -> None:
        self.repeated("--class", "NAME=FILE", meaning, dest="classes")

    def grammar(self) -> None:
        self.path("--grammar", "FILE", "JSGF, an FST as text, or a list of phrases")

    def open_words(self) -> None:
        meaning = "the share of that class's words, or of all, that are unknown"
        self.repeated("--unknown", "[NAME=]SHARE", meaning)
        self.path("--unknown-lm", "ARPA", "your own n-grams of unknown words' phones")
        self.number("--reject", "SHARE", "of the speech, that is outside the grammar")
        self.switch("--pronounce-missing", "predict words that the lexicon lacks")

    def external(self) -> None:
        meaning = "the features that a network's external node joins to the audio, such as scp:FILE"
        self.repeated("--external", "[NODE=]TABLE", meaning)


class Commands:
    """The subcommands of a command. The chosen one's name is stored as the option `key`."""

    def __init__(self, parent: Flags, key: str = "action") -> None:
        self._prog = parent.parser.prog
        self._parsers = parent.parser.add_subparsers(dest=key, metavar=key.upper(), required=True)

    def add(self, name: str, summary: str, example: str) -> Flags:
        epilog = f"example: {self._prog} {name} {example}"
        parser = self._parsers.add_parser(
            name, help=summary, description=summary, epilog=epilog, allow_abbrev=False
        )
        flags = Flags(parser)
        flags.debug()
        return flags
