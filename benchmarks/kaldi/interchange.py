"""Models and data passed between asrkit and Kaldi's programs, and what each side gets."""

import json
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from asrkit.decoding.decoder import Decoder
from asrkit.features.batch import Batch
from asrkit.features.extractor import FeatureExtractor
from asrkit.io.audio import read_audio
from asrkit.lattice.best_path import best_paths
from asrkit.model.model import Model
from asrkit.recognizer.recognizer import Recognizer
from asrkit.seam import ModelScores
from asrkit.training.stages import gmms_of
from benchmarks.commands import asrkit
from benchmarks.kaldi.programs import LANG, Kaldi, Sentences

_TEST, _CONFIG = "data/test", "conf/mfcc.conf"
_BEAM = 40.0  # wide, since Kaldi also keeps 200 tokens that are outside the beam


class Agreement(NamedTuple):
    """The largest differences in log-likelihood over all frames and pdfs, and the words."""

    same_cepstra: float
    from_audio: float
    kaldi_words: Sentences
    words: Sentences
    from_kaldis_features: Sentences  # which for a SAT system include Kaldi's fMLLR


def sentences(text: str) -> Sentences:
    return {name: words for name, *words in map(str.split, text.splitlines())}


def prepare(run: Path, arpa: Path, root: Path) -> Kaldi:
    """A recipe's folder, with the data and the lang directory that asrkit exports from a run."""
    kaldi = Kaldi(root)
    asrkit("export", "model", run / "mono/model", "--out", root / "exported")
    shutil.copytree(root / "exported/lang", root / LANG)
    (root / "conf").mkdir()
    (root / _CONFIG).write_text(kaldi.read(f"exported/{_CONFIG}") + "\n--dither=0\n")
    for name in "train", "test":
        asrkit("export", "data", run / f"data/{name}.cuts.jsonl", "--out", root / "data" / name)
        kaldi.compute_cepstra(f"data/{name}", _CONFIG)
    kaldi.make_grammar(arpa)
    return kaldi


def imported(kaldi: Kaldi, stage: str) -> Agreement:
    """Of a stage that Kaldi trained, with the graph that Kaldi builds."""
    system, model = kaldi.root / "exp" / stage, kaldi.root / "imported" / stage
    kaldi.make_graph(f"exp/{stage}")
    flags = "--lang", kaldi.root / LANG, "--graph", system / "graph", "--out", model
    asrkit("import", "model", system, *flags)
    return _compare(kaldi, f"exp/{stage}", model)


def exported(kaldi: Kaldi, run: Path, stage: str) -> Agreement:
    """Of a stage that asrkit trained, with the graph that asrkit built."""
    model = shutil.copytree(run / stage / "model", kaldi.root / "ours" / stage)
    asrkit("export", "model", model, "--out", kaldi.root / "exp" / f"our_{stage}")
    return _compare(kaldi, f"exp/our_{stage}", model)


def _compare(kaldi: Kaldi, system: str, folder: Path) -> Agreement:
    search = json.loads((folder / "search.json").read_bytes())
    search |= {"beam": _BEAM, "precision": "float32"}
    (folder / "search.json").write_text(json.dumps(search))
    description = json.loads((folder / "model.json").read_bytes())
    description["features"]["dither"] = 0.0  # as on Kaldi's side, since the two noises differ
    (folder / "model.json").write_text(json.dumps(description))
    decoder = Recognizer.load(folder)._decoder
    model, own = decoder.model, gmms_of(decoder.model)
    theirs = kaldi.decode(system, search["lm_weight"], _BEAM, search["word_penalty"])
    searched = _search(decoder, kaldi.table(f"{_TEST}/{'' if own.adaptation else 'un'}adapted.ark"))

    config = model.extractor.config
    paths = dict(line.split(maxsplit=1) for line in kaldi.read(f"{_TEST}/wav.scp").splitlines())
    audio = [read_audio(Path(path), config.sample_rate) for path in paths.values()]
    cepstra, lengths = FeatureExtractor(config)(list(map(torch.from_numpy, audio)))
    names = kaldi.read(f"{_TEST}/utt2spk").split()[1::2]
    speakers = np.unique(names, return_inverse=True)[1]
    gmms = {"final.mdl": own.gmm}
    if own.adaptation is not None:
        gmms["final.alimdl"] = own.unadapted
    features, expected = kaldi.features(system, _TEST), {}
    for name in gmms:
        kaldi(f"gmm-compute-likes {system}/{name} {features} ark:likes.ark")
        expected[name] = _joined(kaldi, "likes.ark")

    def difference(base: torch.Tensor) -> float:
        frames = model.acoustic.front_end(Batch(base, lengths, speakers)).features
        return max(float((gmm(frames) - expected[name]).abs().max()) for name, gmm in gmms.items())

    ours = sentences(asrkit("transcribe", folder, kaldi.root / _TEST))
    return Agreement(
        difference(_joined(kaldi, f"{_TEST}/mfcc.ark")),
        difference(cepstra),
        _without_fillers(theirs, model),
        ours,
        _without_fillers(searched, model),
    )


def _search(decoder: Decoder, features: dict[str, np.ndarray]) -> Sentences:
    gmm, words = gmms_of(decoder.model).gmm, decoder.model.language.lexicon.words
    frames = torch.from_numpy(np.concatenate(list(features.values())))
    scores = ModelScores(gmm, frames, np.array(list(map(len, features.values()))))
    return {
        name: [words[word - 1] for word in best_paths(lattice, [decoder.header.weighting])[0].words]
        for name, lattice in zip(features, decoder.lattices(scores), strict=True)
        if lattice is not None
    }


def _without_fillers(found: Sentences, model: Model) -> Sentences:
    fillers = {model.language.lexicon.words[word - 1] for word in model.language.fillers}
    return {name: [w for w in words if w not in fillers] for name, words in found.items()}


def _joined(kaldi: Kaldi, table: str) -> torch.Tensor:
    return torch.from_numpy(np.concatenate(list(kaldi.table(table).values())))
