"""Importing a recipe's folder, and holding the result against the ports of Kaldi."""

from concurrent.futures import Executor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from lhotse import CutSet

from asrkit.cli.main import main
from asrkit.data.corpus import load_waveform
from asrkit.errors import require
from asrkit.features.batch import Batch
from asrkit.lattice.header import Utterance
from asrkit.lattice.tokens import best_tokens
from asrkit.model.folder import load_model
from asrkit.model.model import Model
from asrkit.recognizer.recognizer import Recognizer
from tests.oracles.kaldi.recipe import LANG, SYSTEM, System, decode

_SCORED_FRAMES = 2000

Sentences = list[list[str]]


class Speech(NamedTuple):
    waveforms: list[np.ndarray]
    speakers: np.ndarray
    said: Sentences


class Agreement(NamedTuple):
    """The largest differences in log-likelihood over all pdfs, and the words without adaptation."""

    same_features: float
    from_audio: float
    kaldi_words: Sentences
    words: Sentences


def read_speech(run: Path, sample_rate: int, step: int = 1) -> Speech:
    """Every `step`th utterance of a finished run's test set."""
    cuts = CutSet.from_jsonl(run / "data/test.cuts.jsonl")
    chosen = sorted(cuts, key=lambda cut: cut.supervisions[0].speaker)[::step]
    return Speech(
        [load_waveform(cut, sample_rate) for cut in chosen],
        np.unique([cut.supervisions[0].speaker for cut in chosen], return_inverse=True)[1],
        [cut.supervisions[0].text.split() for cut in chosen],
    )


def imported(root: Path, out: Path, *flags: str | Path) -> Path:
    arguments = "import", "model", root / SYSTEM, "--lang", root / LANG, "--out", out, *flags
    require(main([str(argument) for argument in arguments]) == 0, f"{root} was refused.")
    return out


def recognise(folder: Path, speech: Speech, adapts: bool = True) -> Sentences:
    decoder = Recognizer.load(folder)._decoder
    scores, *_ = (decoder if adapts else decoder.acoustic).scores(_cepstra(decoder.model, speech))
    return [
        [token.text for token in best_tokens(decoder.header, Utterance("", ""), lattice)]
        if lattice
        else []
        for lattice in decoder.word_lattices(scores)
    ]


def compare(system: System, root: Path, folder: Path, speech: Speech, peers: Executor) -> Agreement:
    model = load_model(folder)
    features = model.acoustic.front_end(_cepstra(model, speech)).features
    step = -(-len(features) // _SCORED_FRAMES)
    kaldi = peers.submit(decode, system, root, speech.waveforms, speech.speakers, step).result()
    gmms = {"final.mdl": model.acoustic.gmm}
    if model.acoustic.adaptation is not None:
        gmms["final.alimdl"] = model.acoustic.adaptation.unadapted

    def difference(frames: torch.Tensor) -> float:
        expected = kaldi.log_likelihoods.items()
        return max(abs(gmms[name](frames[::step]).numpy() - s).max() for name, s in expected)

    fillers = {model.language.lexicon.words[word - 1] for word in model.language.fillers}
    return Agreement(
        difference(torch.from_numpy(kaldi.features)),
        difference(features),
        [[word for word in words if word not in fillers] for words in kaldi.words],
        recognise(folder, speech, adapts=False),
    )


def _cepstra(model: Model, speech: Speech) -> Batch:
    waveforms = [torch.from_numpy(waveform) for waveform in speech.waveforms]
    features, lengths = model.extractor(waveforms)
    return Batch(features, lengths, speech.speakers)
