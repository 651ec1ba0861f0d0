"""The settings of the phones' HMMs, and the topologies that they give."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from asrkit.errors import check_settings, require, some_of
from asrkit.hmm.prototype import DeclaredState, Prototype, compile_topology
from asrkit.hmm.topology import Topology, ergodic_middle, left_to_right, with_penalties
from asrkit.hmm.topology_file import read_prototypes, symbols_beside
from asrkit.lang.phones import PhoneSet
from asrkit.lang.selection import SILENCE, SPEECH, PhoneNames

_WIDEST_PENALTIES = 20.0  # between the loop and the way forward; more would be lost in rounding
_HIGHEST_SKIP = 80.0  # likewise, in a float32 probability


@dataclass
class PenaltyConfig:
    """Negative log weights, the same in every state and never trained. All null: trained."""

    loop: float | None = None
    forward: float | None = None
    skip: float | None = None  # over one state; null forbids it

    def topology(self, states: int) -> Topology | None:
        if self.loop is None or self.forward is None:
            return None
        return with_penalties(states, self.loop, self.forward, self.skip)

    def validate(self, key: str) -> None:
        check_settings(key, self)
        if self.loop is None or self.forward is None:
            require(
                self == PenaltyConfig(),
                f"{key} needs both loop and forward. Set them, or start from hmm=rwth.",
            )
            return
        skip = self.forward if self.skip is None else self.skip
        require(
            abs(self.loop - self.forward) <= _WIDEST_PENALTIES
            and -_WIDEST_PENALTIES <= skip - self.forward <= _HIGHEST_SKIP,
            f"{key}: they are so far apart that a transition would never be taken. Keep loop "
            f"within {_WIDEST_PENALTIES:g} of forward, and skip from {_WIDEST_PENALTIES:g} below "
            f"it to {_HIGHEST_SKIP:g} above, or null.",
        )


@dataclass
class StateConfig:
    pdf_class: int | None = None  # states of one class share their pdfs; null takes no frame
    to: dict[int, float] = field(default_factory=dict)  # the probability of each next state


@dataclass
class TopologyConfig:
    phones: list[str] = field(default_factory=list)
    states: dict[int, StateConfig] = field(default_factory=dict)  # one past the last is the exit
    fixed: bool = False  # whether training leaves the probabilities as they are

    def prototype(self, key: str) -> Prototype:
        numbers = sorted(self.states)
        require(
            numbers == list(range(len(numbers))),
            f"{key}: its states are {some_of(map(str, numbers), 10)}. "
            "Number them from 0, without gaps.",
        )
        states = (self.states[number] for number in numbers)
        declared = [DeclaredState(state.pdf_class, tuple(state.to.items())) for state in states]
        return Prototype(key, self.phones, declared, self.fixed)


@dataclass
class HmmConfig:
    states: int = 3  # in each speech phone, left to right
    silence_states: int = 5  # in each silence phone
    self_loop_scale: float = 0.3  # on the log probabilities of staying in a state and leaving it
    penalties: PenaltyConfig = field(default_factory=PenaltyConfig)
    silence_penalties: PenaltyConfig = field(default_factory=PenaltyConfig)
    topologies: dict[str, TopologyConfig] = field(default_factory=dict)  # in place of all those
    topology_file: str | None = None  # more of them, as Kaldi's topo
    share_variants: bool = False  # whether AH0 and AH1, or a_1 and a_2, are tied as one phone

    def files(self) -> list[Path]:
        """Those that the settings name, whose contents decide whether a stage is up to date."""
        if self.topology_file is None:
            return []
        path = Path(self.topology_file).expanduser()
        return [path, symbols_beside(path)]

    def validate(self) -> None:
        """All but the phones' names, which need the lexicon."""
        check_settings("hmm", self, ("states", "silence_states"), ("self_loop_scale",))
        self.penalties.validate("hmm.penalties")
        self.silence_penalties.validate("hmm.silence_penalties")
        for prototype in self._prototypes():
            require(prototype.phones, f"{prototype.origin}: it is for no phone. List its phones.")
            compile_topology(prototype)

    def topologies_of(self, phones: PhoneSet) -> list[Topology]:
        """For each phone id. A topology that names a phone goes before one for all its kind."""
        speech = self.penalties.topology(self.states) or left_to_right(self.states)
        count = self.silence_states
        silence = self.silence_penalties.topology(count) or ergodic_middle(count)
        topologies = [(), *(silence if each else speech for each in phones.is_silence[1:])]
        names, prototypes = PhoneNames(phones, self.share_variants), self._prototypes()
        for is_general in (True, False):
            origins: dict[int, str] = {}
            for prototype in prototypes:
                listed = [n for n in prototype.phones if (n in (SPEECH, SILENCE)) == is_general]
                origin, topology = prototype.origin, compile_topology(prototype)
                for phone in np.flatnonzero(names.select(listed, origin)).tolist():
                    require(
                        phone not in origins,
                        f'{origin}: the phone "{phones.phones[phone - 1][0]}" already has a '
                        f"topology, from {origins.get(phone)}. Remove it from one of the two.",
                    )
                    origins[phone], topologies[phone] = origin, topology
        return topologies

    def _prototypes(self) -> list[Prototype]:
        require(self.topology_file != "", "hmm.topology_file is empty. Give a path, or null.")
        own = [each.prototype(f"hmm.topologies.{name}") for name, each in self.topologies.items()]
        return own + (read_prototypes(self.files()[0]) if self.topology_file else [])
