"""The `asrkit` command: its arguments, its messages and its exit status."""

import argparse
import atexit
import gc
import io
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType

from asrkit.cli.arguments import recognition, tools
from asrkit.cli.arguments.declaring import Commands, Flags
from asrkit.cli.messages import set_up_output
from asrkit.errors import AsrkitError, describe_os_error
from asrkit.installation import check_numpy
from asrkit.kernels.collector import without_collector
from asrkit.model.ready import find_model
from asrkit.version import __version__

BAD_INPUT, INTERRUPTED = 2, 130
_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")
# The module that runs a command or one of its actions, where it is not named after the command.
# A command's actions lie apart only where some need far less imported than others.
_MODULES = {
    "import": "importing",
    **{f"graph {name}": "fst" for name in ("compose", "determinize", "minimize", "shortest-path")},
    "lattice": "lattice.actions",
    "lattice rescore": "lattice.rescoring",
    "export": "export.models",
    "export data": "export.corpora",
    "export lattices": "export.lattices",
}
_WITHOUT_TORCH = ("doctor", "lm", "score")  # commands that work even if it does not


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "asrkit", description="Hybrid (HMM) speech recognition.", allow_abbrev=False
    )
    flags = Flags(parser)
    flags.debug()
    parser.add_argument("--version", action="version", version=f"asrkit {__version__}")
    commands = Commands(flags, "command")
    recognition.add_run(commands)
    recognition.add_train(commands)
    recognition.add_validate(commands)
    recognition.add_transcribe(commands)
    recognition.add_serve(commands)
    recognition.add_align(commands)
    recognition.add_adapt(commands)
    recognition.add_score(commands)
    tools.add_lm(commands)
    tools.add_graph(commands)
    tools.add_lattice(commands)
    tools.add_features(commands)
    tools.add_transform(commands)
    tools.add_import(commands)
    tools.add_export(commands)
    commands.add("info", "describe a model", "exp/an4/tri3/model").model()
    commands.add("doctor", "say what is installed, and which k2 wheel fits", "")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parser = build_parser()
    options, rest = parser.parse_known_args(arguments)
    if hasattr(options, "overrides") and not any(item.startswith("-") for item in rest):
        options.overrides += rest  # those after a flag
    elif rest:
        advice = f"See `asrkit {options.command} --help`."
        parser.error(f"unrecognized arguments: {' '.join(rest)}. {advice}")
    debug = getattr(options, "debug", False)
    set_up_output(debug)
    _ask_for_huge_pages()
    atexit.register(gc.freeze)  # or collecting all of torch's objects delays the exit by a second
    try:
        with nullcontext() if options.command in _WITHOUT_TORCH else _checking_numpy():
            return _run(options)
    except BrokenPipeError:
        sys.stdout = io.StringIO()  # or flushing it at exit would fail again
        return 1
    except (AsrkitError, OSError, MemoryError) as error:
        if debug:
            raise
        logging.getLogger("asrkit").error("%s", _explain(error))
        return BAD_INPUT
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return INTERRUPTED


def _run(options: argparse.Namespace) -> int:
    """Call the module's `main`, or else its function for the action, such as `lattice_best`."""
    command, action = options.command, getattr(options, "action", "")
    name = _MODULES.get(f"{command} {action}") or _MODULES.get(command, command)
    module = _load(f"asrkit.cli.{name}")  # only now, so that a command loads no more than it needs
    if command != "lm" and getattr(options, "model", None):  # whose model is an ARPA file
        options.model = find_model(options.model)
    function = "main" if hasattr(module, "main") else f"{command}_{action}".replace("-", "_")
    return getattr(module, function)(options)


@contextmanager
def _checking_numpy() -> Iterator[None]:
    """Check that torch suits numpy: an old torch at once, and a newer one if the command fails."""
    check_numpy()
    try:
        yield
    except Exception:
        check_numpy()
        raise


def _ask_for_huge_pages() -> None:
    """Have torch use huge pages, as numpy does. Large tensors are slow to fault in by 4 kB."""
    with suppress(OSError):
        if "[madvise]" in _HUGE_PAGES.read_text():
            os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


def _load(name: str) -> ModuleType:
    """Import without the collector, which would spend 0.3 s on torch's many objects."""
    if "torch" in sys.modules or not gc.isenabled():
        return import_module(name)
    with without_collector():
        module = import_module(name)
        gc.freeze()
    return module


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return (
            "memory ran out. Free some, or use fewer jobs or a smaller language model or grammar."
        )
    return describe_os_error(error) if isinstance(error, OSError) else str(error)
