"""The actions of `asrkit graph` that work on OpenFst files."""

from argparse import Namespace
from pathlib import Path

from asrkit.errors import blaming, require
from asrkit.graph.graph import Graph
from asrkit.graph.openfst import to_openfst
from asrkit.io.outputs import Outputs, source_of
from asrkit.kaldi import fst_algorithms as algorithms
from asrkit.kaldi.fst import read_fst
from asrkit.kaldi.symbols import Symbols, read_symbols


def main(options: Namespace) -> int:
    tables = {name: getattr(options, name, None) for name in ("isymbols", "symbols", "osymbols")}
    inputs, middle, outputs = (path and read_symbols(path) for path in tables.values())
    files = [options.fst, *([options.second] if options.action == "compose" else [])]
    for flag in "count", "max_states":
        given = getattr(options, flag, None)
        require(given is None or given > 0, f"--{flag.replace('_', '-')} must be 1 or more.")

    def read(path: Path, left: Symbols | None, right: Symbols | None, flags: str) -> Graph:
        lacking = Symbols(Path(f"any table, as none was given with {flags}"), {})
        return read_fst(path, left or lacking, right or lacking)

    if options.action == "compose":
        graph = read(files[0], inputs, middle, "--isymbols or --symbols")
        second = read(files[1], middle, outputs, "--symbols or --osymbols")
    else:
        graph = read(files[0], inputs, outputs, "--isymbols or --osymbols")
    with blaming(" and ".join(map(str, files))):
        if options.action == "compose":
            graph = algorithms.compose(graph, second)
        elif options.action == "determinize":
            graph = algorithms.determinize(graph, options.log, options.max_states)
        elif options.action == "minimize":
            graph = algorithms.minimize(graph)
        else:
            graph = algorithms.shortest_paths(graph, options.count)
    if options.out is None:
        print(algorithms.as_text(graph, inputs, outputs), end="")
        return 0
    out = Outputs(options.out.parent, [*files, *filter(None, tables.values())])
    with out.placing(options.out.name, source_of(f"graph {options.action}", *files)) as path:
        path.touch()  # which says why if it cannot be written, as OpenFst does not
        require(to_openfst(graph).write(str(path)), f"{options.out}: writing failed. Free space.")
    return 0
