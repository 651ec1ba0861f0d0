"""The part of `asrkit lattice rescore` that reads audio, one speaker at a time."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from lhotse import MonoCut
from lhotse.cut.set import deserialize_cut

from asrkit.acoustic.adaptation.outcome import warn_of_backing_off
from asrkit.cli.lattice.selection import Selection
from asrkit.decoding.rescoring import AcousticRescorer
from asrkit.errors import AsrkitError, blaming, require, some_of
from asrkit.io.text import read_lines
from asrkit.kernels.parallel import ordered_map
from asrkit.lattice.header import Utterance
from asrkit.lattice.word_lattice import WordLattice
from asrkit.model.folder import load_model, load_search
from asrkit.speech.corpus import cut_source
from asrkit.speech.digital_silence import Audible
from asrkit.speech.reader import batch_of, extract, read_clip

Result = TypeVar("Result")


class AcousticPass:
    def __init__(self, selection: Selection, model_folder: Path, manifest: Path) -> None:
        model = load_model(model_folder)
        rounds = load_search(model_folder).adaptation_passes
        with blaming(f"{model_folder} on {selection.archive.path}"):
            self._rescorer = AcousticRescorer(selection.header, model, rounds)
        self.header, self._model = self._rescorer.header, model
        self._selection, self._cuts = selection, _read_cuts(manifest)
        # All that a speaker said goes into the mean and the transform, whichever part is wanted.
        self._speakers = {each.speaker: list[str]() for each in selection.utterances}
        for name, utterance in selection.archive.utterances.items():
            if name in self._cuts and utterance.speaker in self._speakers:
                self._speakers[utterance.speaker].append(name)
        missing = [each.id for each in selection.utterances if each.id not in self._cuts]
        require(
            not missing,
            f"{manifest}: there is no cut for {some_of(missing)}. "
            "Give the manifest of the set that the lattices are of.",
        )
        self._backed_off: dict[str, str] = {}

    def map(self, finish: Callable[[Utterance, WordLattice], Result]) -> Iterator[Result]:
        """`finish` of each rescored lattice."""
        wanted = {each.id: each for each in self._selection.utterances}

        def work(speaker: str) -> list[Result]:
            lattices = self._rescore(speaker).items()
            return [finish(wanted[name], lattice) for name, lattice in lattices if name in wanted]

        for results in self._selection.surviving(work, self._speakers, ordered_map):
            yield from results
        warn_of_backing_off("rescore", dict(sorted(self._backed_off.items())))

    def _rescore(self, speaker: str) -> dict[str, WordLattice]:
        if not (loaded := list(self._selection.surviving(self._load, self._speakers[speaker]))):
            return {}
        names, features, lattices = zip(*loaded, strict=True)
        rescored, outcome = self._rescorer.rescore(batch_of(features), dict(enumerate(lattices)))
        self._backed_off.update(outcome.backed_off([speaker]))
        return dict(zip(names, rescored.values(), strict=True))

    def _load(self, name: str) -> tuple[str, torch.Tensor, WordLattice]:
        archive, cut = self._selection.archive, self._cuts[name]
        lattice, gaps = archive[name], archive.utterances[name].removed

        def cut_as_before(samples: np.ndarray, rate: int) -> Audible:
            return Audible.with_gaps(samples, gaps, rate, archive.header.frame_seconds)

        extractor = self._model.extractor
        [features] = extract([read_clip(cut_source(cut), extractor, cut_as_before)], extractor)
        frames = int(self._model.acoustic.num_frames(np.array(len(features))))
        with blaming(f"{archive.path}, utterance {name}"):
            require(
                frames == lattice.frames[-1]
                or (frames > lattice.frames[-1] and not lattice.complete),
                f"the lattice has {lattice.frames[-1]} frames, but the audio {frames}. "
                "Use the audio that it was decoded from.",
            )
            return name, features, self._rescorer.convert(lattice)


def _read_cuts(manifest: Path) -> dict[str, MonoCut]:
    cuts: dict[str, MonoCut] = {}
    for number, line in read_lines(manifest):
        try:
            cut = deserialize_cut(json.loads(line))
            if cut.sampling_rate is None:
                raise ValueError("it has no recording")
            is_new = cuts.setdefault(cut.id, cut) is cut
        except (ValueError, LookupError, TypeError, AttributeError, AssertionError) as error:
            raise AsrkitError(
                f"{manifest}, line {number}: this is not a Lhotse cut with a recording. "
                "Give a manifest such as OUT/data/dev.cuts.jsonl, which `asrkit run` leaves."
            ) from error
        require(is_new, f'{manifest}, line {number}: a second cut "{cut.id}". Remove one.')
    return cuts
