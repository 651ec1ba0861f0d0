"""The part of `asrkit lattice rescore` that reads audio, one speaker at a time."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from lhotse import MonoCut
from lhotse.cut.set import deserialize_cut

from asrkit.acoustic.adaptation import warn_of_backing_off
from asrkit.cli.lattice.selection import Selection
from asrkit.data.corpus import load_waveform
from asrkit.decoding.lattice_rescoring import AcousticRescorer
from asrkit.errors import AsrkitError, blaming, require, some_of
from asrkit.features.batch import Batch
from asrkit.features.resampling import reading_rate, to_model
from asrkit.io.text import read_lines
from asrkit.kernels.parallel import ordered_map
from asrkit.lattice.header import Utterance
from asrkit.lattice.word_lattice import WordLattice
from asrkit.model.folder import load_model
from asrkit.speech.digital_silence import Audible

Result = TypeVar("Result")


class AcousticPass:
    def __init__(self, selection: Selection, model_folder: Path, manifest: Path) -> None:
        model = load_model(model_folder, torch.device("cpu"))
        with blaming(f"{model_folder} on {selection.archive.path}"):
            self._rescorer = AcousticRescorer(selection.header, model)
        self.header, self._extractor = self._rescorer.header, model.front_end.extractor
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
        lengths = np.array([len(each) for each in features])
        batch = Batch(torch.cat(features), lengths, np.zeros(len(names), int))
        rescored, outcome = self._rescorer.rescore(batch, dict(enumerate(lattices)))
        self._backed_off.update(outcome.backed_off([speaker]))
        return dict(zip(names, rescored.values(), strict=True))

    def _load(self, name: str) -> tuple[str, torch.Tensor, WordLattice]:
        archive, cut = self._selection.archive, self._cuts[name]
        target = self._extractor.config.sample_rate, torch.device("cpu")
        rate, lattice = reading_rate(cut.sampling_rate, *target), archive[name]
        gaps, frame_seconds = archive.utterances[name].removed, archive.header.frame_seconds
        audible = Audible.with_gaps(load_waveform(cut, rate), gaps, rate, frame_seconds)
        features, _ = self._extractor([to_model(audible.samples, rate, *target)])
        with blaming(f"{archive.path}, utterance {name}"):
            require(
                len(features) == lattice.frames[-1]
                or (len(features) > lattice.frames[-1] and not lattice.complete),
                f"the lattice has {lattice.frames[-1]} frames, but the audio {len(features)}. "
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
