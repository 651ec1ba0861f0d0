"""A system that Kaldi itself trained, against what Kaldi's programs made of one recording.

    python -m benchmarks.kaldi_files kalpy_kaldi-0.7.2/tests/data

The source archive of kalpy-kaldi 0.7.2, on PyPI, has the Montreal Forced Aligner's English SAT
system, and the output of compute-mfcc-feats, apply-cmvn, gmm-align-compiled and gmm-est-fmllr.
"""

import argparse
import json
import re
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import kaldiio
import numpy as np
import torch

from asrkit.features.batch import Batch
from asrkit.graph.training import training_graphs, with_transitions
from asrkit.io.audio import read_audio
from asrkit.model.folder import load_model
from asrkit.model.model import Model
from asrkit.seam import ModelScores
from asrkit.search.engine import AlignOptions
from asrkit.search.native import NativeEngine
from asrkit.training.stages import gmms_of
from benchmarks.commands import asrkit

_MFCC = "--use-energy=false\n--dither=0\n--high-freq=7800\n--snip-edges=false\n"
_STEP = 50  # between the frames that are scored


def import_system(data: Path, root: Path) -> Model:
    """The aligner keeps in a meta.json what Kaldi's recipes keep in small files."""
    source, system, words = data / "acoustic_models/sat", root / "exp", root / "dict"
    shutil.copytree(source, system)
    (system / "lda.mat").rename(system / "final.mat")
    phones = ["<eps>", "sil", "spn", *json.loads((source / "meta.json").read_bytes())["phones"]]
    (system / "phones.txt").write_text("".join(f"{p} {i}\n" for i, p in enumerate(phones)), "utf-8")
    (system / "mfcc.conf").write_text(_MFCC)
    words.mkdir()
    shutil.copy(data / "dictionaries/test_sat.txt", words / "lexicon.txt")
    (words / "silence_phones.txt").write_text("sil\nspn\n")
    asrkit("import", "model", system, "--lang", words, "--out", root / "model")
    return load_model(root / "model", torch.device("cpu"))


def stored_log_likelihoods(path: Path, features: np.ndarray) -> np.ndarray:
    """Kaldi's formula in float64, on the file's own numbers, found without asrkit's reader."""
    content = path.read_bytes()

    def arrays(token: bytes, rank: int) -> list[np.ndarray]:
        found = []
        for match in re.finditer(token + rb" F[VM] " + rb"\x04(....)" * rank, content, re.DOTALL):
            shape = [int.from_bytes(size, "little") for size in match.groups()]
            values = np.frombuffer(content, "<f4", int(np.prod(shape)), match.end())
            found.append(values.reshape(shape).astype(float))
        return found

    parts = arrays(b"<GCONSTS>", 1), arrays(b"<MEANS_INVVARS>", 2), arrays(b"<INV_VARS>", 2)
    return np.column_stack(
        [
            np.logaddexp.reduce(constants + features @ linear.T - features**2 @ inverse.T / 2, 1)
            for constants, linear, inverse in zip(*parts, strict=True)
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="tests/data of that archive")
    data = parser.parse_args().data
    with TemporaryDirectory() as scratch:
        model = import_system(data, Path(scratch))
    gmms = gmms_of(model)

    def kaldi(name: str) -> np.ndarray:
        return next(iter(kaldiio.load_ark(str(data / "kaldi" / name))))[1].copy()

    waveform = torch.from_numpy(read_audio(data / "wav/acoustic_corpus.wav", 16000))
    cepstra, lengths = model.extractor([waveform])
    features = model.acoustic.front_end(Batch(cepstra, lengths, np.zeros(1, int))).features
    print(f"largest difference in MFCCs: {abs(cepstra.numpy() - kaldi('mfccs.ark')).max():.1e}")

    normalized = kaldi("final_features.ark").astype(float)
    around = (np.arange(len(normalized))[:, None] + np.arange(-3, 4)).clip(0, len(normalized) - 1)
    matrix = kaldiio.load_mat(str(data / "acoustic_models/sat/lda.mat"))
    theirs = normalized[around].reshape(len(around), -1) @ matrix.T
    conftest = (data.parent / "conftest.py").read_text("utf-8")
    [text] = re.findall(r'def acoustic_corpus_text\(\):\s+return "(.*)"', conftest)
    said = np.array([model.language.lexicon.find(word) for word in text.split()])
    [graph] = training_graphs([said], model.language, model.transitions)
    graph = with_transitions(graph, model.transitions.scores(model.loop_scale))
    passes = [
        ("final.alimdl", gmms.unadapted, np.eye(40, 41), "ali_first_pass.ark"),
        ("final.mdl", gmms.gmm, kaldi("trans.ark"), "ali_second_pass.ark"),
    ]
    for name, gmm, fmllr, alignment in passes:
        ours, frames = (x @ fmllr[:, :-1].T + fmllr[:, -1] for x in (features.numpy(), theirs))
        ours, same = (torch.tensor(x, dtype=torch.float32) for x in (ours, frames))
        expected = stored_log_likelihoods(data / "acoustic_models/sat" / name, frames[::_STEP])
        errors = [abs(gmm(x[::_STEP]).numpy() - expected).max() for x in (same, ours)]
        [path] = NativeEngine().align([graph], ModelScores(gmm, ours, lengths), AlignOptions())
        assert path is not None
        pdfs = model.transitions.pdfs
        agreeing = np.count_nonzero(pdfs[path.alignment] == pdfs[kaldi(alignment)])
        print(
            f"{name}: largest log-likelihood difference {errors[0]:.1e} on Kaldi's features, "
            f"{errors[1]:.1e} from the audio; aligned to Kaldi's pdf in {agreeing} of "
            f"{len(ours)} frames"
        )


if __name__ == "__main__":
    main()
