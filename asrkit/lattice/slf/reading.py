"""Reading word lattices in HTK's Standard Lattice Format (Young et al., "The HTK Book")."""

import math
import re
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from asrkit.errors import AsrkitError, require, some_of
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.header import LatticeHeader, Utterance
from asrkit.lattice.lattice import NO_PRONUNCIATION, WordLattice
from asrkit.lattice.slf.lines import Line, SlfFile, read_slf_lines

MAX_SECONDS = 100_000

_MAX_SCALE = 1e4
_MAX_STEP_BACK = 0.1  # seconds; decoders that merge nodes leave links that go back a few frames
_NOT_WORDS = {"", "!null", "!sent_start", "!sent_end", "!enter", "!exit", "<s>", "</s>"}
_NOT_WORDS |= {"<eps>", "<sil>", "!sil"}
_FILLER = re.compile(r"<(?!unk:).+>|\[.+\]|\+\+.+\+\+")
_SUFFIXES = re.compile(r"(\.(slf|lat|htk|mfc|plp|fbk|wav))?(\.gz|\.bz2|\.xz)?$", re.IGNORECASE)


class SlfLattice(NamedTuple):
    header: LatticeHeader
    utterance: Utterance
    lattice: WordLattice


class Link(NamedTuple):
    source: int
    destination: int
    word: str  # empty if it has none
    pronunciation: int
    acoustic: float = 0.0
    lexical: float = 0.0
    lm: float = 0.0


def read_slf(path: Path) -> SlfLattice:
    """Links that are on no path from the start to the end are dropped. There is no alignment."""
    file = read_slf_lines(path)
    weighting, links = _read_links(file)
    order = _connected_nodes(file, links)
    times = _read_times(file, order, links)
    order.sort(key=times.__getitem__)
    # The word of a node at an edge of the lattice may have no link to lie on.
    edge = order[-1] if file.words_begin_at_nodes else order[0]
    if (word := _word(file.nodes[edge]))[0]:
        times[-1] = times[edge]
        links.append(Link(edge, -1, *word) if file.words_begin_at_nodes else Link(-1, edge, *word))
        order.insert(len(order) if file.words_begin_at_nodes else 0, -1)

    states = {node: state for state, node in enumerate(order)}
    links = [link for link in links if link.source in states and link.destination in states]
    links.sort(key=lambda link: states[link.source])
    words = tuple(sorted({link.word for link in links} - {""}))
    ids = {word: index for index, word in enumerate(("", *words))}
    fillers = frozenset(ids[word] for word in words if _FILLER.fullmatch(word))
    milliseconds = np.rint([1000 * times[node] for node in order]).astype(np.int32)
    step = 1 if (milliseconds % 10).any() else 10
    header = LatticeHeader(words, fillers, step / 1000, weighting)
    lattice = _build(links, states, ids, milliseconds // step)
    return SlfLattice(header, _utterance(file), lattice)


def _build(
    links: list[Link], states: dict[int, int], ids: dict[str, int], frames: np.ndarray
) -> WordLattice:
    rows = [(states[k.source], states[k.destination], ids[k.word], k.pronunciation) for k in links]
    sources, destinations, words, pronunciations = np.array(rows, np.int32).reshape(-1, 4).T.copy()
    word_frames = (frames[destinations] - frames[sources]) * (words > 0)
    acoustic, lexical, lm = np.array([k[4:] for k in links], np.float32).reshape(-1, 3).T.copy()
    return WordLattice(
        *(sources, destinations, words, pronunciations, word_frames),
        *(acoustic, lexical, lm, np.zeros(0, np.int32), frames),
    )


def _utterance(file: SlfFile) -> Utterance:
    name = file.setting("U").fields.get("U") or unquote(file.path.name)
    if _SUFFIXES.sub("", name) != name:  # HTK names an utterance by the file of its features
        name = _SUFFIXES.sub("", name.replace("\\", "/").rpartition("/")[2])
    name = "_".join(name.split()) or "_"
    return Utterance(name, name)


def _read_links(file: SlfFile) -> tuple[Weighting, list[Link]]:
    base = file.setting("base").real("base", math.e)
    if base < 0 or base == 1:
        raise file.setting("base").error(f"base={base:g} is no base of logarithms")
    unit, lm_scale = math.log(base or math.e), _scale(file, "lmscale")
    lexical_scale = file.setting("prscale").real("prscale", 1.0) / lm_scale
    if abs(lexical_scale) > _MAX_SCALE**2:  # it may be 0, unlike the other scales
        raise file.setting("prscale").error("prscale= is too large")
    penalty = 0 - file.setting("wdpenalty").real("wdpenalty", 0.0) * unit / lm_scale

    def score(line: Line, name: str) -> float:
        if base or name not in line.fields:
            return unit * line.real(name, 0.0)
        if line.real(name) < 0:
            raise line.error(f"{name}= is negative, though base=0 says that it is a probability")
        return math.log(max(line.real(name), 1e-300))

    links = []
    for line in file.links:
        source, destination = file.node(line, "S"), file.node(line, "E")
        node = file.nodes[source if file.words_begin_at_nodes else destination]
        lexical = lexical_scale * score(line, "r")
        lm = score(line, "l" if "l" in line.fields else "n")
        word = _word(line if "W" in line.fields else node)
        links.append(Link(source, destination, *word, score(line, "a"), lexical, lm))
    return Weighting(lm_scale / _scale(file, "acscale"), penalty), links


def _scale(file: SlfFile, name: str) -> float:
    scale = file.setting(name).real(name, 1.0)
    if not (1e-12 if name == "tscale" else 1e-4) <= scale <= _MAX_SCALE:
        raise file.setting(name).error(f"{name}={scale:g} is too small or too large")
    return scale


def _word(line: Line) -> tuple[str, int]:
    word = "_".join(line.fields.get("W", "").split())  # results part their words by spaces
    if word.lower() in _NOT_WORDS:
        return "", NO_PRONUNCIATION
    return word, min(line.integer("v", 0), 1 << 15) - 1


def _connected_nodes(file: SlfFile, links: list[Link]) -> list[int]:
    """Those on a path from the start to the end, each before all that it leads to."""
    before, after = ({node: list[int]() for node in sorted(file.nodes)} for _ in range(2))
    for link in links:
        before[link.destination].append(link.source)
        after[link.source].append(link.destination)
    try:
        order = list(TopologicalSorter(before).static_order())
    except CycleError as error:
        cycle = error.args[1]
        line = file.links[[link[:2] for link in links].index(tuple(cycle[:2]))]
        nodes = some_of(map(str, cycle), 10)
        raise line.error(f"this link is in a cycle of the nodes {nodes}") from error
    start, end = _edge(file, "start", before), _edge(file, "end", after)
    reached = set(_reachable(start, order, before))
    require(
        end in reached,
        f"{file.path}: no path leads from the start, node {start}, to the end, node {end}. "
        "Write the lattice again.",
    )
    return [node for node in _reachable(end, order[::-1], after) if node in reached][::-1]


def _edge(file: SlfFile, name: str, neighbours: dict[int, list[int]]) -> int:
    if name in file.settings:
        return file.node(file.settings[name], name)
    first, *others = (node for node in neighbours if not neighbours[node])
    if others:
        raise AsrkitError(
            f"{file.path}, line {file.nodes[others[0]].number}: nodes {first} and {others[0]} "
            f"could both be the {name}. Add a line {name}=NODE to the header."
        )
    return first


def _reachable(origin: int, order: list[int], parents: dict[int, list[int]]) -> Iterator[int]:
    reached = set[int]()
    for node in order:
        if node == origin or not reached.isdisjoint(parents[node]):
            reached.add(node)
            yield node


def _read_times(file: SlfFile, order: list[int], links: list[Link]) -> dict[int, float]:
    """Seconds. A node without a time, or a little too early, has that of the latest before it."""
    scale, times = _scale(file, "tscale"), dict[int, float]()
    entering = {node: list[tuple[int, Line]]() for node in order}
    for link, line in zip(links, file.links, strict=True):
        if link.source in entering and link.destination in entering:
            entering[link.destination].append((link.source, line))
    for node in order:
        line, latest = file.nodes[node], max((times[s] for s, _ in entering[node]), default=0.0)
        times[node] = scale * line.real("t") if "t" in line.fields else latest
        if not 0 <= times[node] <= MAX_SECONDS:
            raise line.error(f"the time is not between 0 and {MAX_SECONDS:,} seconds")
        if times[node] < latest - _MAX_STEP_BACK:
            late = next(line for source, line in entering[node] if times[source] == latest)
            raise late.error(f"this link leads back in time, from {latest:g} to {times[node]:g} s")
        times[node] = max(times[node], latest)
    return times
