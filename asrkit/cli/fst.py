"""The actions of `asrkit graph` that work on OpenFst files."""

import signal
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from asrkit.errors import blaming, require
from asrkit.graph.graph import Graph
from asrkit.io.outputs import Outputs, source_of
from asrkit.kaldi import fst_algorithms as algorithms
from asrkit.kaldi.fst import FstFile, read_fst_file
from asrkit.kaldi.symbols import Symbols, read_symbols


def main(options: Namespace) -> int:
    tables = {name: getattr(options, name, None) for name in ("isymbols", "symbols", "osymbols")}
    inputs, middle, outputs = (path and read_symbols(path) for path in tables.values())
    files = [options.fst, *([options.second] if options.action == "compose" else [])]
    for flag in "count", "max_states":
        given = getattr(options, flag, None)
        require(given is None or given > 0, f"--{flag.replace('_', '-')} must be 1 or more.")

    def read(path: Path, left: Symbols | None, right: Symbols | None, flags: str) -> FstFile:
        lacking = Symbols(Path(f"any table, as none was given with {flags}"), {})
        return read_fst_file(path, left or lacking, right or lacking)

    if options.action == "compose":
        first = read(files[0], inputs, middle, "--isymbols or --symbols")
        last = read(files[1], middle, outputs, "--symbols or --osymbols")
    else:
        first = last = read(files[0], inputs, outputs, "--isymbols or --osymbols")
    with blaming(" and ".join(map(str, files))), _interruptible():
        if options.action == "compose":
            algorithms.check_symbols(first.outputs or middle, last.inputs or middle)
        graph = _result(options, first, last)
    if options.out in (None, Path("-")):
        print(algorithms.as_text(graph, first.inputs or inputs, last.outputs or outputs), end="")
        return 0
    fst = algorithms.with_symbols(graph, first.inputs, last.outputs)
    out = Outputs(options.out.parent, [*files, *filter(None, tables.values())])
    with out.placing(options.out.name, source_of(f"graph {options.action}", *files)) as path:
        path.touch()  # which says why if it cannot be written, as OpenFst does not
        require(fst.write(str(path)), f"{options.out}: writing failed. Free space.")
    return 0


def _result(options: Namespace, first: FstFile, last: FstFile) -> Graph:
    if options.action == "compose":
        return algorithms.compose(first.graph, last.graph)
    if options.action == "determinize":
        return algorithms.determinize(first.graph, options.log or first.is_log, options.max_states)
    if options.action == "minimize":
        return algorithms.minimize(first.graph)
    return algorithms.shortest_paths(first.graph, options.count)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Let Ctrl-C end the process, since Python would not see it until OpenFst returns."""
    usual = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
