"""A kind of acoustic model that asrkit has never seen: no GMM, and a third of the frame rate."""

import pickle
from itertools import pairwise

import jiwer
import numpy as np
import pytest
import soundfile
import torch
from torch import nn

from asrkit import AsrkitError, Recognizer
from asrkit.acoustic.interface import AcousticModel
from asrkit.acoustic.kinds import KINDS
from asrkit.decoding.compiling import compile_search_space
from asrkit.decoding.search_space import save_whole
from asrkit.features.config import FeatureConfig
from asrkit.features.context import Deltas
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.front_end import FrontEnd
from asrkit.hmm.topology import left_to_right
from asrkit.hmm.transitions import TransitionModel
from asrkit.model.folder import load_language
from asrkit.model.model import Model
from asrkit.search.config import SearchConfig
from asrkit.tree.plan import monophone_tree
from tests.recipes.harness import asrkit, audio_of, said, sentences

RATE, STEP, REACH = 16000, 0.03, 7


class Toy(AcousticModel):
    kind, subsampling, context = "toy", 3, (REACH, REACH)

    def __init__(self, front_end, num_pdfs, width):
        super().__init__(front_end, num_pdfs)
        first = nn.Conv1d(
            front_end.dimension, width, 2 * REACH + 1, 3, REACH, 1, 1, True, "replicate"
        )
        self.layers = nn.Sequential(first, nn.ReLU(), nn.Conv1d(width, num_pdfs, 1))

    def settings(self):
        return {"width": self.layers[0].out_channels}

    def log_likelihoods(self, normalized):
        utterances = normalized.features.split(normalized.lengths.tolist())
        logits = [self.layers(each.T / 10).T for each in utterances if len(each)]
        return torch.cat(logits).log_softmax(1)


def samples_of(corpus, name):
    return soundfile.read(audio_of(corpus, name), dtype="float32")[0]


@pytest.fixture(scope="module", autouse=True)
def known():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(KINDS, Toy.kind, Toy)
        yield


@pytest.fixture(scope="module")
def teacher(tiny_run):
    return Recognizer.load(tiny_run / "tri3/model")


@pytest.fixture(scope="module")
def folder(teacher, tiny_run, tiny_corpus, tmp_path_factory):
    """The toy, with one state for each phone, trained on the phones that the teacher finds."""
    language = load_language(tiny_run / "tri3/model")
    phones = language.phones
    tree = monophone_tree(phones, np.ones(phones.size, int), share_variants=True)
    transitions = TransitionModel([(), *[left_to_right(1)] * (phones.size - 1)], tree)
    ids = zip(transitions.phones[1:], transitions.pdfs[1:], strict=True)
    pdfs = {phones.phones[phone - 1][0]: pdf for phone, pdf in ids}
    torch.manual_seed(0)
    toy = Toy(FrontEnd(FeatureExtractor(FeatureConfig()), Deltas(0)), tree.num_pdfs, 96)

    texts, targets = said(tiny_corpus, "train"), []
    waveforms = [samples_of(tiny_corpus, name) for name in texts]
    batch = toy.normalized(toy.inputs(list(map(torch.from_numpy, waveforms))))
    for samples, text, frames in zip(waveforms, texts.values(), batch.lengths, strict=True):
        targets.append(np.full(-(-frames // 3), pdfs[phones.silences[0]]))
        for phone in teacher.align(samples, text, sample_rate=RATE).phones:
            targets[-1][round(phone.start / STEP) : round(phone.end / STEP)] = pdfs[phone.text]
    wanted = torch.from_numpy(np.concatenate(targets)).long()
    optimizer = torch.optim.Adam(toy.parameters(), 0.01)
    for _ in range(60):
        optimizer.zero_grad()
        nn.functional.nll_loss(toy.log_likelihoods(batch), wanted).backward()
        optimizer.step()

    model, out = Model(toy, language, transitions, 0.1), tmp_path_factory.mktemp("toy")
    [arpa] = tiny_corpus.glob("etc/*.lm")
    save_whole(model, compile_search_space(model, arpa), SearchConfig(lm_weight=1.5), out)
    return out


@pytest.fixture(scope="module")
def toy(folder):
    return Recognizer.load(folder)


@pytest.fixture(scope="module")
def sentence(tiny_corpus):
    """A training utterance after two seconds of digital silence, which has no frames."""
    name, text = next(iter(said(tiny_corpus, "train").items()))
    return np.pad(samples_of(tiny_corpus, name), (2 * RATE, 0)), text


def assert_same_times(found, expected):
    assert [word.text for word in found] == [word.text for word in expected]
    times = ([(word.start, word.end) for word in words] for words in (found, expected))
    np.testing.assert_allclose(*times, atol=0.1)


def test_it_is_stored_and_loaded(folder, toy, sentence, tmp_path):
    assert "toy" in asrkit("info", folder).succeeded().output
    toy.save(tmp_path / "again")
    waveform = torch.from_numpy(sentence[0])[None]
    scores, frames = toy.acoustic_model(waveform)
    assert abs(int(frames) * STEP - len(sentence[0]) / RATE) < 2 * STEP
    for other in Recognizer.load(tmp_path / "again"), pickle.loads(pickle.dumps(toy)):
        assert torch.equal(other.acoustic_model(waveform)[0], scores)


def test_a_kind_that_is_not_known_is_refused_by_name(folder, monkeypatch):
    monkeypatch.delitem(KINDS, Toy.kind)
    with pytest.raises(AsrkitError, match="a toy model may need a newer asrkit"):
        Recognizer.load(folder)


def test_it_transcribes(folder, toy, teacher, sentence, tiny_corpus):
    references = said(tiny_corpus, "test")
    files = [audio_of(tiny_corpus, name) for name in references]
    heard = sentences(asrkit("transcribe", folder, *files).succeeded().output)
    assert jiwer.wer(list(references.values()), [heard[name] for name in references]) < 0.2
    expected = teacher.align(*sentence, sample_rate=RATE).words
    assert_same_times(toy.transcribe(sentence[0], sample_rate=RATE).words, expected)


def test_it_aligns(toy, teacher, sentence):
    found, expected = (each.align(*sentence, sample_rate=RATE) for each in (toy, teacher))
    assert_same_times(found.words, expected.words)
    assert not found.is_suspect


def test_it_aligns_a_long_recording(toy, teacher, tiny_corpus):
    texts = said(tiny_corpus, "train")
    samples = np.concatenate([samples_of(tiny_corpus, name) for name in texts])
    assert len(samples) > 60 * RATE
    found, expected = (
        each.align(samples, " ".join(texts.values()), sample_rate=RATE).words
        for each in (toy, teacher)
    )
    assert np.mean([abs(a.end - b.end) < 0.1 for a, b in zip(found, expected, strict=True)]) > 0.9


@pytest.mark.parametrize("size", [777, 16000])
def test_it_streams(size, toy, teacher, sentence):
    samples, stream = np.concatenate([sentence[0], sentence[0]]), toy.stream()
    ended = [x for at in range(0, len(samples), size) for x in stream.feed(samples[at : at + size])]
    assert len(ended) == 1
    words = [word for each in (*ended, *stream.finish()) for word in each.words]
    expected = teacher.align(samples, f"{sentence[1]} {sentence[1]}", sample_rate=RATE).words
    assert_same_times(words, expected)


def test_a_streams_scores_are_those_of_the_whole_utterance(toy, sentence):
    model = toy._model.acoustic
    inputs = model.inputs([torch.from_numpy(sentence[0][2 * RATE :])])
    stream = model.stream(toy._model.pause_pdfs)
    stream.extend(inputs.features.numpy())
    normalized = torch.from_numpy(stream.mean.normalized(inputs.features.numpy()))
    edges, parts = [0, 3, 30, 33, stream.ready, len(stream)], []
    for start, stop in pairwise(edges):
        scores, frames = stream.scores(start, stop)
        parts.append(scores.block(slice(frames.start, frames.stop)))
    whole = model.log_likelihoods(inputs.with_features(normalized))
    torch.testing.assert_close(torch.cat(parts), whole, atol=1e-4, rtol=1e-4)
