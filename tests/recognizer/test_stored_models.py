"""Models that earlier releases wrote must keep their meaning.

Never regenerate a folder under `stored/`: a new format version gets a new one. `v1` is the last
stage of `tests/recipes/tiny.yaml`, trained on the `tiny_corpus` fixture. `v2` is the same with
`stages.tri3.pronunciations.estimate=true`, and holds its language model. `v2-external` is its first
stage with `features=external`, which `tests/recipes/test_external_features.py` opens.
The folders `v3-*` are one stage more on top of `tri2`, with the choices that `DESCRIPTIONS` names.
`v4` is the stage `subspace` of `tiny_sgmm.yaml`, with `fmllr.enabled=true`.
The folders `v5-*` are the stages `delays_smbr` and `norms` of `tiny_nnet.yaml`.
`v6` is `v5-tdnn`, loaded and saved again.
`v6-encoder` is a stage like `tuned` of `tiny_encoder.yaml`, exported with its random encoder.
`v6-chain` is the stage `chain` of `tiny_chain.yaml`.
`classes` is `v2` with a class n-gram, in which $DIGIT is an open class and $ORDER a slot.
`grammar` is `v1-mono` with a grammar of one optional order and then digits, and `--reject 0.1`.
`unknown` is `v1-mono` with a grammar that has `<unk>`, made of phones by a unigram of its own.
The others are tiny stages on the same corpus, each of the kind that `DESCRIPTIONS` names.
"""

import shutil
from pathlib import Path

import jiwer
import numpy as np
import pytest
import torch
from safetensors.numpy import load_file

from asrkit import Recognizer, register_node
from asrkit.acoustic.interface import FirstPass
from asrkit.features.batch import Batch
from asrkit.model.folder import MODEL, load_model
from asrkit.nnet.config import KINDS
from asrkit.seam import Posteriors
from asrkit.training.stages import gmms_of
from tests.recipes.harness import asrkit, audio_of, read_json, said
from tests.recognizer.stored import modules

STORED = Path(__file__).with_name("stored")
DESCRIPTIONS = {
    "v1-mono": ["monophones", "deltas to order 2"],
    "v1-deltas": ["triphones", "deltas to order 2"],
    "v1-lda": ["9 frames spliced, transformed"],
    "v1-hlda": ["3 frames spliced, transformed", "5 phones", "variances pooled by state"],
    "v1-tree": ["the tree engine decodes"],  # with hmm=rwth
    "v3-hmms": ["4 phones"],  # of own_hmms.yaml, whose phones can begin in two states
    "v3-nodes": ["network (bank, cepstra, near, moving, small, all)"],
    "v3-search": ["VTLN by speaker, then MLLR offsets"],
    "v3-warped": ["plp and voicing", "fast VTLN by speaker, then projecting fMLLR, then MLLR with"],
    "v3-full": ["network", "full-covariance", "exponential transform", "then fMLLR with"],
    "v3-linear": ["linear VTLN by utterance, then offset fMLLR"],
    "v4": ["SGMM", "fMLLR, then speaker vectors of 3 dimensions, then fMLLR against the SGMM"],
    "v5-tdnn": ["tdnn network, 2 layers of 48", "adapted features", "fMLLR"],
    "v5-pnorm": ["pnorm network, 2 layers of 32", "base features"],
    "v5-sigmoid": ["sigmoid network"],
    "v5-tanh": ["tanh network"],
    "v6": ["tdnn network, 2 layers of 48", "fMLLR"],
    "v5-module": ['the module "stored_windows"'],
}
VERSIONS = ["v1", "v2", *DESCRIPTIONS]
WITHOUT_GMMS = ["v6-encoder", "v6-chain"]


@pytest.fixture(scope="module", autouse=True)
def own_modules():
    register_node("stored_layer", modules.Layer)
    register_node("stored_windows", modules.Windows)


def measure(model):
    """Features of seeded audio, log-likelihoods of seeded features, and transitions' scores."""
    random = np.random.RandomState(0)  # unlike `default_rng`, its stream never changes
    extractor = model.extractor
    base = torch.tensor(random.normal(0, 5, (12, extractor.dimension)), dtype=torch.float32)
    features = model.acoustic.front_end(Batch(base, np.array([12]), np.array([0]))).features
    audio = torch.tensor(random.uniform(-0.5, 0.5, 800), dtype=torch.float32)
    return {
        "base_features": extractor([audio])[0].numpy().ravel(),
        "adapted": gmms_of(model).gmm(features)[::4, ::6].numpy().ravel(),
        "unadapted": gmms_of(model).unadapted(features)[::4, ::6].numpy().ravel(),
        "transitions": model.transitions.scores(model.loop_scale)[1::40],
    }


def measure_adaptation(model):
    """Log-likelihoods of seeded features, once the model has adapted to seeded posteriors."""
    random, frames = np.random.RandomState(0), np.arange(4000)
    base = random.normal(0, 2, (len(frames), model.extractor.width))
    batch = Batch(torch.tensor(base, dtype=torch.float32), np.array([len(frames)]), np.array([0]))
    pdfs = random.randint(0, model.acoustic.num_pdfs, len(frames))
    posteriors = Posteriors.build(frames, pdfs, frames >= 0, model.acoustic.num_pdfs, model.device)
    scores, *_ = model.acoustic.scores(
        batch, FirstPass(lambda _: posteriors, model.silence_pdfs, 1)
    )
    return scores.block(frames[:3])[:, ::6].numpy().ravel()


def test_every_kind_of_network_is_stored():
    models = [read_json(path) for path in STORED.glob("*/model.json")]
    assert {model["network"]["kind"] for model in models if "network" in model} == set(KINDS)


@pytest.mark.parametrize("version", DESCRIPTIONS)
def test_it_adapts_as_it_did(version):
    description = asrkit("info", STORED / version).succeeded().output
    assert all(part in description for part in DESCRIPTIONS[version]), description
    found = measure_adaptation(load_model(STORED / version, torch.device("cpu")))
    np.testing.assert_allclose(found, read_json(STORED / f"{version}.json")["speaker"], rtol=0.01)


@pytest.mark.parametrize("version", VERSIONS)
def test_it_gives_the_recorded_scores(version):
    recorded = read_json(STORED / f"{version}.json")
    for name, values in measure(load_model(STORED / version, torch.device("cpu"))).items():
        np.testing.assert_allclose(values, recorded[name], atol=0.02, err_msg=name)


def measure_on_audio(model):
    """Log-likelihoods of seeded audio."""
    audio = np.random.RandomState(0).uniform(-0.5, 0.5, (1, 4000)).astype(np.float32)
    return model.acoustic(torch.from_numpy(audio))[0].detach()[0, ::5, ::6].numpy().ravel()


@pytest.mark.parametrize("version", WITHOUT_GMMS)
def test_a_model_without_gmms_gives_the_recorded_scores(version):
    found = measure_on_audio(load_model(STORED / version))
    np.testing.assert_allclose(found, read_json(STORED / f"{version}.json")["scores"], atol=0.02)


@pytest.mark.parametrize("version", [*VERSIONS, *WITHOUT_GMMS])
def test_it_still_recognises_speech(version, tiny_corpus):
    recognizer, references = Recognizer.load(STORED / version), said(tiny_corpus, "test")
    heard = [recognizer.transcribe(audio_of(tiny_corpus, name)).text for name in references]
    assert jiwer.wer(list(references.values()), heard) < 0.15


@pytest.mark.parametrize(
    "version", [*VERSIONS, *WITHOUT_GMMS, "v2-external", "classes", "grammar", "unknown"]
)
def test_it_is_saved_in_the_latest_version_and_loses_nothing(version, tmp_path):
    old, new = STORED / version, tmp_path / "model"
    Recognizer.load(old).save(new)
    before, after = (read_json(each / "model.json") for each in (old, new))
    assert after.pop("version") == MODEL.version >= before.pop("version")
    assert is_part(before, after)
    assert {path.name for path in old.glob("[!.]*")} <= {path.name for path in new.iterdir()}
    for path in old.glob("*.safetensors"):
        np.testing.assert_equal(load_file(new / path.name), load_file(path))


def is_part(part, whole):
    """Whether JSON values are equal, but for keys that `whole` adds."""
    if isinstance(part, dict):
        return all(is_part(value, whole[key]) for key, value in part.items())
    if isinstance(part, list):
        return len(part) == len(whole) and all(map(is_part, part, whole))
    return part == whole


def test_a_stored_language_model_can_be_replaced_on_the_fly(tiny_corpus):
    [lm] = tiny_corpus.glob("etc/*.lm")
    recognizer, audio = Recognizer.load(STORED / "v2"), audio_of(tiny_corpus, "f2-001")
    replaced = recognizer.with_rescoring(lm, on_the_fly=True)
    assert replaced.transcribe(audio).text == recognizer.transcribe(audio).text != ""


@pytest.mark.parametrize("backend", ["native", "tree"])
def test_stored_classes_and_slots_keep_their_meaning(backend, tiny_corpus):
    orders = ["ENTER", "ERASE", "HELP", "REPEAT", "START", "STOP", "YES"]
    recognizer = Recognizer.load(STORED / "classes", backend=backend).with_class("ORDER", orders)
    references = said(tiny_corpus, "test")
    heard = recognizer.transcribe([audio_of(tiny_corpus, name) for name in references])
    assert jiwer.wer(list(references.values()), [each.text for each in heard]) < 0.15
    words = [word for each in heard for word in each.words]
    assert all(word.word_class == ("ORDER" if word.text in orders else "DIGIT") for word in words)


def test_a_stored_grammar_accepts_its_sentences_and_rejects_others(tiny_corpus):
    recognizer, references = Recognizer.load(STORED / "grammar"), said(tiny_corpus, "test")
    inside, outside = (
        recognizer.transcribe(audio_of(tiny_corpus, n)) for n in ("f2-004", "m3-002")
    )
    assert (inside.text, inside.is_rejected) == (references["f2-004"], False)
    assert outside.is_rejected


def test_a_stored_model_aligns_without_its_graph(tiny_corpus, tmp_path):
    unwanted = shutil.ignore_patterns("graph.*", "lm.*", "search.*")
    recognizer = Recognizer.load(
        shutil.copytree(STORED / "v1", tmp_path / "model", ignore=unwanted)
    )
    text = said(tiny_corpus, "test")["f2-001"]
    alignment = recognizer.align(audio_of(tiny_corpus, "f2-001"), text)
    assert [word.text for word in alignment.words] == text.split()
    assert not alignment.is_suspect


def test_stored_unknown_words_keep_their_phones(tiny_corpus):
    first, other = (
        Recognizer.load(STORED / "unknown").transcribe(audio_of(tiny_corpus, "m3-001")).words
    )
    assert (first.text, other.text) == ("START", "<unk>") and other.spelling.startswith("repeat")
