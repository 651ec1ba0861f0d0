"""Scoring stored lattices again: with another language model, or another acoustic model."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from torch import Tensor

from asrkit.acoustic.adaptation.outcome import Outcome, warn_of_backing_off
from asrkit.acoustic.interface import FirstPass
from asrkit.errors import AsrkitError, blaming, require, some_of, successes
from asrkit.features.batch import Batch
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import offsets_of
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.phones import PhoneSet
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lattice.archive import LatticeArchive
from asrkit.lattice.confidence import arc_posteriors, frame_posteriors
from asrkit.lattice.conversion import convert_lattice
from asrkit.lattice.header import LatticeHeader, TransitionTable, Utterance
from asrkit.lattice.lattice import WordLattice
from asrkit.lattice.rescoring import rescore_acoustics, rescore_lm
from asrkit.lm.lookup import read_lm_table
from asrkit.model.model import Model
from asrkit.seam import Posteriors, Scores
from asrkit.speech.digital_silence import Audible
from asrkit.speech.reader import batch_of, read_features
from asrkit.speech.sources import WaveSource

logger = logging.getLogger(__name__)

Result = TypeVar("Result")
_Lattices = Mapping[int, WordLattice]  # by their utterance's place in a batch


class LmRescorer:
    """An ARPA model that scores lattices with this header, and notes the words that it lacks."""

    def __init__(self, path: Path, header: LatticeHeader) -> None:
        require(
            not header.has_classes,
            "lattices with word classes cannot be rescored once they are stored. Rescore while "
            f"decoding: asrkit transcribe MODEL AUDIO --rescore-lm {path}",
        )
        lexicon = Lexicon(Pronunciation(word, ("any",)) for word in header.words)
        table = read_lm_table(path, lexicon)
        ids = [0, *map(lexicon.find_word, header.words)]
        self._table = table._replace(symbols=table.symbols[np.array(ids)])
        self._is_unknown = (self._table.symbols != ids) & header.is_spoken
        self._is_used = np.zeros(len(ids), bool)
        self._path = path
        self._header = header

    def __call__(self, lattice: WordLattice) -> WordLattice:
        self._is_used[lattice.words] = True
        return rescore_lm(lattice, self._table)

    def warn_of_unknown_words(self) -> None:
        if unknown := self._header.spell(np.flatnonzero(self._is_unknown & self._is_used)):
            logger.warning(
                "%s lacks %d words of the lattices, which score as its <unk>, or as all but "
                "impossible if it has none: %s",
                self._path,
                len(unknown),
                some_of(unknown),
            )


class AcousticRescorer:
    """A model that scores the lattices of any other with its phones, adapted by their posteriors.

    Attributes:
        header: That of the rescored lattices, which are aligned to the new model's tree.
    """

    def __init__(
        self, archive: LatticeArchive, header: LatticeHeader, model: Model, rounds: int
    ) -> None:
        frame_seconds, transitions = model.acoustic.frame_seconds, model.transitions
        require(
            math.isclose(frame_seconds, header.frame_seconds),
            f"the model's frames last {frame_seconds:g} s, and the lattices' "
            f"{header.frame_seconds:g} s. Decode with the model instead.",
        )
        phones, table = model.language.phones, TransitionTable.of(transitions)
        self.header = replace(header, phones=phones, transitions=table)
        self._archive = archive
        self._model = model
        self._rounds = rounds
        self._ids = _matching_ids(header, self.header)
        # With its probabilities untrained, converting leaves the old transition scores alone.
        self._untrained = TransitionModel(transitions.topologies, transitions.tree)

    def map(
        self,
        finish: Callable[[Utterance, WordLattice], Result],
        utterances: Sequence[Utterance],
        audio: Mapping[str, WaveSource],
        report: Callable[[AsrkitError], None],
    ) -> Iterator[Result]:
        """`finish` of each rescored lattice, a speaker to a thread. Failures go to `report`."""
        wanted = {each.id: each for each in utterances}
        # All that a speaker said goes into the mean and the transform, whichever part is wanted.
        speakers = {each.speaker: list[str]() for each in utterances}
        for name, utterance in self._archive.utterances.items():
            if name in audio and utterance.speaker in speakers:
                speakers[utterance.speaker].append(name)
        backed_off: dict[str, str] = {}

        def work(speaker: str) -> list[Result]:
            said = speakers[speaker]
            loaded = list(successes(lambda name: self._load(name, audio[name]), said, report))
            if not loaded:
                return []
            names, features, lattices = zip(*loaded, strict=True)
            rescored, outcome = self._rescore(batch_of(features), dict(enumerate(lattices)))
            backed_off.update(outcome.backed_off([speaker]))
            pairs = zip(names, rescored.values(), strict=True)
            return [finish(wanted[name], lattice) for name, lattice in pairs if name in wanted]

        for results in successes(work, speakers, report, ordered_map):
            yield from results
        warn_of_backing_off("rescore", dict(sorted(backed_off.items())))

    def _load(self, name: str, source: WaveSource) -> tuple[str, Tensor, WordLattice]:
        """The utterance's id, features and converted lattice."""
        archive = self._archive
        lattice, gaps = archive[name], archive.utterances[name].removed

        def cut_as_before(samples: np.ndarray, rate: int) -> Audible:
            return Audible.with_gaps(samples, gaps, rate, archive.header.frame_seconds)

        features, _ = read_features(source, self._model.extractor, cut_as_before)
        acoustic = self._model.acoustic
        frames = int(acoustic.num_frames(np.array(len(features)))) + 2 * acoustic.margin
        with blaming(f"{archive.path}, utterance {name}"):
            require(
                frames == lattice.frames[-1]
                or (frames > lattice.frames[-1] and not lattice.complete),
                f"the lattice has {lattice.frames[-1]} frames, but the audio {frames}. "
                "Use the audio that it was decoded from.",
            )
            return name, features, self._convert(lattice)

    def _convert(self, lattice: WordLattice) -> WordLattice:
        """The same paths in the new model's transition ids."""
        require(
            len(lattice.alignment) == lattice.alignment_offsets[-1] and lattice.alignment.all(),
            "the lattice is not aligned throughout. Rescore each system before joining them.",
        )
        lattice = replace(lattice, alignment=self._ids[lattice.alignment])
        return convert_lattice(lattice, self._untrained, self._untrained, self._model.loop_scale)

    def _rescore(self, inputs: Batch, lattices: _Lattices) -> tuple[_Lattices, Outcome]:
        """New acoustic scores for lattices that have been through `_convert`."""
        model, is_first = self._model, True

        def posteriors(scores: Scores) -> Posteriors:
            nonlocal is_first  # when the lattices' own scores are better than unadapted ones
            scored, is_first = lattices if is_first else self._scored(lattices, scores), False
            return self._posteriors(scored, scores)

        scored = model.acoustic.recognition_scores(
            inputs, FirstPass(posteriors, model.silence_pdfs, self._rounds)
        )
        return self._scored(lattices, scored.scores), scored.outcome

    def _scored(self, lattices: _Lattices, scores: Scores) -> _Lattices:
        starts, pdfs = offsets_of(scores.lengths).tolist(), self._model.transitions.pdfs
        return {i: rescore_acoustics(each, scores, starts[i], pdfs) for i, each in lattices.items()}

    def _posteriors(self, lattices: _Lattices, scores: Scores) -> Posteriors:
        starts, parts = offsets_of(scores.lengths), []
        for index, lattice in lattices.items():
            weights = arc_posteriors(lattice, self.header.weighting)
            found = frame_posteriors(lattice, weights, self._model.transitions.pdfs)
            parts.append(found._replace(frames=found.frames + starts[index]))
        frames, pdfs, weights = map(np.concatenate, zip(*parts, strict=True))
        return Posteriors.build(frames, pdfs, weights, scores.num_pdfs, scores.device)


def _matching_ids(old: LatticeHeader, new: LatticeHeader) -> np.ndarray:
    """For each old transition id, a new one of the same arc of the same phone, in any context."""
    require(old.phones.phones, "the lattices have no alignments, as SLF holds none. Use --lm only.")
    arcs = _hmm_arcs(old.phones, old.transitions)
    ids = {arc: index for index, arc in enumerate(_hmm_arcs(new.phones, new.transitions), 1)}
    used = set(old.phones.phones)
    different = set(arcs) ^ {arc for arc in ids if arc[0] in used}
    require(
        not different,
        "the model lacks these phones of the lattices, or gives them other topologies: "
        f"{some_of(sorted({name for (name, _), _, _ in different}))}. Decode with it instead.",
    )
    return np.array([0, *map(ids.get, arcs)], np.int32)


def _hmm_arcs(phones: PhoneSet, table: TransitionTable) -> list[tuple[tuple[str, str], int, int]]:
    rows = np.column_stack([table.phones, table.hmm_states, table.destinations])[1:].tolist()
    return [(phones.phones[phone - 1], state, destination) for phone, state, destination in rows]
