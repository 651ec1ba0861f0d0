"""Kaldi's `HmmTopology`, as the file `topo` and the start of a model hold it."""

from typing import NamedTuple

from asrkit.errors import AsrkitError
from asrkit.hmm.topology import HmmState, Topology
from asrkit.kaldi.tokens import Tokens

MAX_PHONES, MAX_STATES = 10_000, 100
_NO_PDF = -1
_HAS_LOOP_CLASSES = -1  # in place of the number of entries, which then follows


class _State(NamedTuple):
    forward_class: int
    loop_class: int
    transitions: tuple[tuple[int, float], ...]


class _Entry(NamedTuple):
    phones: list[int]
    states: list[_State]


def read_topologies(tokens: Tokens) -> dict[int, Topology]:
    """By Kaldi's phone id, ascending. A first state that takes no frame is folded into the rest."""
    tokens.expect("<Topology>")
    entries = _binary_entries(tokens) if tokens.is_binary else _text_entries(tokens)
    tokens.expect("</Topology>")
    topologies: dict[int, Topology] = {}
    for phones, states in entries:
        tokens.check(phones, "a topology is for no phone")
        topologies |= dict.fromkeys(phones, _topology(tokens, states, phones[0]))
    listed = sum(len(entry.phones) for entry in entries)
    tokens.check(len(topologies) == listed, "a phone has two topologies")
    tokens.check(0 < listed <= MAX_PHONES, f"there must be from 1 to {MAX_PHONES:,} phones")
    tokens.check(min(topologies) > 0, "a phone's id is not positive")
    return dict(sorted(topologies.items()))


def _text_entries(tokens: Tokens) -> list[_Entry]:
    entries = []
    while tokens.accept("<TopologyEntry>"):
        tokens.expect("<ForPhones>")
        phones, states = tokens.integers_until("</ForPhones>"), list[_State]()
        while tokens.expect("<State>", "</TopologyEntry>") == "<State>":
            tokens.check(tokens.integer() == len(states), "states must be numbered from 0 up")
            states.append(_text_state(tokens))
        entries.append(_Entry(phones, states))
    return entries


def _text_state(tokens: Tokens) -> _State:
    forward = loop = _NO_PDF
    if tokens.accept("<PdfClass>"):
        forward = loop = tokens.integer()
    elif tokens.accept("<ForwardPdfClass>"):
        forward = tokens.integer()
        tokens.expect("<SelfLoopPdfClass>")
        loop = tokens.integer()
    transitions = []
    while tokens.expect("<Transition>", "</State>") == "<Transition>":
        transitions.append((tokens.integer(), tokens.real()))
    return _State(forward, loop, tuple(transitions))


def _binary_entries(tokens: Tokens) -> list[_Entry]:
    phones, entry_of_phone, count = tokens.integers(), tokens.integers(), tokens.integer()
    if has_loop_classes := count == _HAS_LOOP_CLASSES:
        count = tokens.integer()

    def state() -> _State:
        forward = tokens.integer()
        loop = tokens.integer() if has_loop_classes else forward
        arcs = range(tokens.count("transitions"))
        return _State(forward, loop, tuple((tokens.integer(), tokens.real()) for _ in arcs))

    entries = [
        _Entry([], [state() for _ in range(tokens.count("states"))])
        for _ in range(tokens.checked_count(count, "topologies"))
    ]
    for phone in phones:
        is_known = 0 <= phone < len(entry_of_phone) and 0 <= entry_of_phone[phone] < count
        tokens.check(is_known, f"phone {phone} has no topology")
        entries[entry_of_phone[phone]].phones.append(phone)
    return entries


def _topology(tokens: Tokens, states: list[_State], phone: int) -> Topology:
    def refuse_if(condition: bool, feature: str) -> None:
        if condition:
            raise AsrkitError(
                f"{tokens.path}: the HMM of phone {phone} {feature}, which asrkit cannot "
                "represent. Import a GMM system with an ordinary topology, such as exp/tri3b."
            )

    hmm, end = f"the HMM of phone {phone}", len(states) - 1
    tokens.check(1 <= end <= MAX_STATES, f"{hmm} must have from 1 to {MAX_STATES} states")
    tokens.check(states.pop() == (_NO_PDF, _NO_PDF, ()), f"the last state of {hmm} is not empty")
    for number, (forward, loop, transitions) in enumerate(states):
        targets = {
            target for target, chance in transitions if 0 <= target <= end and 0 < chance <= 1
        }
        tokens.check(len(targets) == len(transitions), f"{hmm} has an impossible transition")
        tokens.check(_NO_PDF <= forward < MAX_STATES, f"{hmm} has the pdf class {forward}")
        refuse_if(forward != loop, "gives self-loops their own pdfs, as chain models do")
        refuse_if(forward == _NO_PDF and number > 0, "has an inner state that takes no frame")
        refuse_if(number > 0 and 0 in targets, "leads back to its first state")
    tokens.check(_is_connected(states), f"{hmm} has a state that lies on no path")
    if states[0].forward_class != _NO_PDF:
        return tuple(HmmState(state.forward_class, state.transitions) for state in states)
    entries, numbered = dict(states[0].transitions), list(enumerate(states))[1:]
    later = {target for n, state in numbered for target, _ in state.transitions if target != n}
    refuse_if(end in entries, "can be crossed without a frame")
    refuse_if(not {0, *later}.isdisjoint(entries), "leads back to a state in which it may begin")
    return tuple(
        HmmState(pdf_class, tuple((to - 1, p) for to, p in arcs), entries.get(number, 0.0))
        for number, (pdf_class, _, arcs) in numbered
    )


def _is_connected(states: list[_State]) -> bool:
    arcs = [(i, target) for i, state in enumerate(states) for target, _ in state.transitions]
    from_start, to_end = {0}, {len(states)}
    for _ in states:
        from_start |= {target for source, target in arcs if source in from_start}
        to_end |= {source for source, target in arcs if target in to_end}
    return len(from_start & to_end) == len(states) + 1
