"""An utterance's spectrogram, with the times of what was said and of what was heard."""

import io
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import soundfile
import torch
from lhotse import MonoCut, MultiCut
from lhotse.cut.set import deserialize_cut

from asrkit.data.corpus import load_waveform
from asrkit.errors import AsrkitError, require, some_of
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lattice.archive import LatticeArchive
from asrkit.lattice.times import Token
from asrkit.lattice.tokens import best_tokens
from asrkit.model.folder import load_model
from asrkit.model.model import Model
from asrkit.recognizer.alignment.aligner import Aligner
from asrkit.report.errors import Comparison
from asrkit.report.spectrogram import spectrogram_url
from asrkit.speech.corpus import cut_source
from asrkit.speech.sources import WaveSource

_MOST_SECONDS = 60.0
_HIGHEST_RATE = 16000


class Tier(NamedTuple):
    title: str
    kind: str  # "words" or "phones"
    tokens: list[tuple[Token, str]]  # each with the letter of its edit, if it has one


@dataclass
class Picture:
    comparison: Comparison
    notes: list[str] = field(default_factory=list)
    image: str = ""
    sound: bytes = b""  # a WAV file
    address: str = ""  # that the page plays it from
    seconds: float = 0.0
    kilohertz: str = ""
    tiers: list[Tier] = field(default_factory=list)

    @property
    def edges(self) -> list[Token]:
        return [token for tier in self.tiers[:1] for token, _ in tier.tokens]

    def add(self, title: str, words: Sequence[Token], phones: Sequence[Token], side: int) -> None:
        """`side` is where the columns of the comparison hold these words."""
        marks = [column[0] for column in self.comparison.columns if column[side] is not None]
        marks = marks if len(marks) == len(words) else [""] * len(words)
        for tier in (
            Tier(title, "words", list(zip(words, marks, strict=True))),
            Tier("", "phones", [(phone, "") for phone in phones]),
        ):
            shown = [each for each in tier.tokens if each[0].start < self.seconds]
            self.tiers.append(tier._replace(tokens=shown))


def draw_utterances(
    worst: list[Comparison], manifest: Path, decoded: Path, model_folder: Path
) -> list[Picture]:
    if not worst:
        return []
    cuts = _find_cuts(manifest, {each.utterance for each in worst})
    model, lattices = load_model(model_folder, torch.device("cpu")), LatticeArchive(decoded)
    pictures = list(map(Picture, worst))
    for picture in pictures:
        name = picture.comparison.utterance
        if name not in cuts or name not in lattices.utterances:
            picture.notes.append("It was left out, so its words are deleted: see skipped.tsv.")
            continue
        try:
            _draw(picture, cuts[name], model, lattices)
        except AsrkitError as error:
            picture.notes.append(f"It cannot be drawn: {error}")
    return pictures


def _find_cuts(manifest: Path, names: set[str]) -> dict[str, MonoCut | MultiCut]:
    with manifest.open("rb") as lines:
        entries = map(json.loads, lines)
        return {entry["id"]: deserialize_cut(entry) for entry in entries if entry["id"] in names}


def _draw(picture: Picture, cut: MonoCut | MultiCut, model: Model, archive: LatticeArchive) -> None:
    require(cut.has_recording, "the corpus has only its features.")
    rate = min(cut.sampling_rate or _HIGHEST_RATE, _HIGHEST_RATE)
    samples = load_waveform(cut, rate)[: round(_MOST_SECONDS * rate)]
    picture.image, picture.seconds = spectrogram_url(samples, rate), len(samples) / rate
    soundfile.write(file := io.BytesIO(), samples, rate, format="WAV")
    picture.sound = file.getvalue()
    picture.kilohertz = f"{rate / 2000:.2g}"
    if cut.duration > _MOST_SECONDS:
        picture.notes.append(f"Only the first {_MOST_SECONDS:g} s are drawn.")
    with suppress(AsrkitError):  # a model of features from elsewhere cannot align audio
        _add_reference(picture, cut_source(cut), model)
    heard = archive.header, archive.utterances[cut.id], archive[cut.id]
    pause = archive.header.phones.silences[0]
    phones = [phone for phone in best_tokens(*heard, "phone") if phone.text != pause]
    picture.add("hypothesis", best_tokens(*heard), phones, side=2)


def _add_reference(picture: Picture, source: WaveSource, model: Model) -> None:
    """Words that the lexicon lacks are noise, as they are to the decoder: none is guessed."""
    model.extractor.config.require_audio()
    words = [spoken for _, spoken, _ in picture.comparison.columns if spoken is not None]
    missing = [word for word in dict.fromkeys(words) if model.language.lexicon.find(word) is None]
    if missing:
        picture.notes.append(f"The lexicon lacks {some_of(missing)}.")
    noise = model.language.phones.silences[:2][-1:]
    aligner = Aligner(model, "native", Lexicon([Pronunciation(word, noise) for word in missing]))
    [tokens] = aligner.pronounce([" ".join(words)])
    [found] = aligner.align([aligner.prepare(source, tokens)]).results
    if isinstance(found, str):
        picture.notes.append(f"The reference cannot be aligned: {found}")
        return
    if found.is_suspect and not missing:
        picture.notes.append(
            "The reference fits the audio badly: it is wrong, or the model is weak."
        )
    spans = ([Token(x.text, x.start, x.end) for x in tier] for tier in (found.words, found.phones))
    picture.add("reference", next(spans), next(spans), side=1)
