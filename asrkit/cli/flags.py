"""Reading the flags that several commands share: word classes, grammars and input files."""

from argparse import Namespace
from pathlib import Path

from asrkit.errors import AsrkitError, require
from asrkit.lm.grammars import read_automaton
from asrkit.lm.grammars.automaton import Automaton
from asrkit.recognizer.result_folder import Invocation

_OUTPUTS = ("out", "lists")
_NO_SETTINGS = ("jobs", "debug", "live", "microphone", "sample_rate", "pause")  # of any result file


def class_files(options: Namespace) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for given in options.classes:
        name, _, path = given.removeprefix("$").partition("=")
        require(
            name.isidentifier() and path,
            f"--class {given}: write NAME=FILE, with a name of letters, digits and underscores.",
        )
        require(name not in files, f"--class {name} is given twice. Join the files.")
        files[name] = Path(path).expanduser()
    return files


def read_classes(options: Namespace, may_guess: bool = False) -> dict[str, Automaton]:
    return {name: read_words(path, may_guess) for name, path in class_files(options).items()}


def read_words(path: Path, may_guess: bool) -> Automaton:
    automaton = read_automaton(path)
    automaton.may_guess = may_guess
    return automaton


def unknown_shares(options: Namespace) -> dict[str | None, float]:
    """The share of unknown words by class. Outside any class, a grammar has what it rejects."""
    shares: dict[str | None, float] = {}
    for given in options.unknown:
        name, _, share = given.removeprefix("$").rpartition("=")
        try:
            shares[name or None] = float(share)
        except ValueError:
            raise AsrkitError(
                f"--unknown {given}: write a share, as in 0.01 or NAME=0.2."
            ) from None
    require(options.grammar or options.reject is None, "--reject needs --grammar FILE.")
    require(
        not options.grammar or None not in shares,
        "a grammar has unknown words only where it says <unk>. For speech that is outside it "
        "altogether, give --reject SHARE.",
    )
    require(
        not options.unknown_lm or options.grammar or options.classes or shares,
        "--unknown-lm spells the words that --unknown adds. Give --unknown [NAME=]SHARE too.",
    )
    return shares | ({None: options.reject} if options.reject else {})


def input_paths(options: Namespace) -> list[Path]:
    """The files that the arguments name for reading."""
    given = [value for key, value in sorted(vars(options).items()) if key not in _OUTPUTS]
    flat = [each for value in given for each in (value if isinstance(value, list) else [value])]
    classes = class_files(options).values() if hasattr(options, "classes") else ()
    return [*(each for each in flat if isinstance(each, Path)), *classes]


def invocation(options: Namespace, corpora: list[Path]) -> Invocation:
    settings = {key: value for key, value in vars(options).items() if key not in _NO_SETTINGS}
    files = list(options.model.glob("[!.]*")) if options.model.is_dir() else [options.model]
    if grammar := getattr(options, "grammar", None):  # it may import those beside it
        files += grammar.parent.glob(f"*{grammar.suffix or '.gram'}")
    return Invocation(options.command, options.out, corpora, input_paths(options), settings, files)
