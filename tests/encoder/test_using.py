"""All that users do with a model works with one on a pretrained encoder."""

import pickle
import shutil

import jiwer
import numpy as np
import pytest
import soundfile
import torch

from asrkit import AsrkitError, Recognizer
from asrkit.encoder.config import HeadConfig
from asrkit.encoder.head import Head
from asrkit.model.folder import PACKED_LM_FILE
from asrkit.model.ready import find_model
from tests.recipes.harness import asrkit, audio_of, edit_json, read_json, said, sentences

RATE = 16000


@pytest.fixture(scope="module")
def model(encoder_run):
    return encoder_run / "frozen/model"


@pytest.fixture(scope="module")
def recognizer(model):
    return Recognizer.load(model)


@pytest.fixture(scope="module")
def speech(tiny_corpus):
    """The samples and the text of each training utterance."""
    return [
        (soundfile.read(audio_of(tiny_corpus, name), dtype="float32")[0], text)
        for name, text in said(tiny_corpus, "train").items()
    ]


def starts(words):
    return [word.start for word in words]


def test_the_command_gives_the_recipes_words(model, encoder_run, tiny_corpus):
    files = [audio_of(tiny_corpus, name) for name in said(tiny_corpus, "test")]
    heard = sentences(asrkit("transcribe", model, *files).succeeded().output)
    assert heard == sentences((encoder_run / "frozen/decode/test/hyp.txt").read_text())
    assert "layers 1, 2, 3, frozen" in asrkit("info", model).succeeded().output


def test_it_aligns_as_the_gmm_does(recognizer, encoder_run, speech):
    ours, theirs = (
        each.align(*speech[0], sample_rate=RATE)
        for each in (recognizer, Recognizer.load(encoder_run / "tri3/model"))
    )
    np.testing.assert_allclose(starts(ours.words), starts(theirs.words), atol=0.06)
    assert not ours.is_suspect


def test_a_long_recording_is_transcribed_and_aligned(recognizer, speech):
    samples, text = np.concatenate([x for x, _ in speech]), " ".join(x for _, x in speech)
    assert len(samples) > 60 * RATE
    assert jiwer.wer(text, recognizer.transcribe(samples, sample_rate=RATE).text) < 0.15
    words = recognizer.align(samples, text, sample_rate=RATE).words
    last = recognizer.align(*speech[-1], sample_rate=RATE).words
    offset = (len(samples) - len(speech[-1][0])) / RATE
    np.testing.assert_allclose(starts(words[-len(last) :]), np.add(starts(last), offset), atol=0.1)


def test_grammars_and_classes_are_given_at_run_time(recognizer, speech):
    samples, text = speech[0]
    first, rest = text.split(maxsplit=1)
    with_slot = recognizer.with_grammar([f"$FIRST {rest}", speech[1][1]])
    filled = with_slot.with_class("FIRST", [first, "nine"])
    assert filled.transcribe(samples, sample_rate=RATE).text.lower() == text.lower()


@pytest.mark.parametrize("pause", [0.0, 1e-4], ids=["zeros", "hiss"])
def test_a_stream_gives_each_utterance_soon_after_it_ends(recognizer, speech, pause):
    gap = (pause * np.random.default_rng(0).standard_normal(3 * RATE)).astype(np.float32)
    stream = recognizer.stream()
    for samples, _ in speech[:3]:
        chunks = np.array_split(np.concatenate([samples, gap]), 40)
        [heard] = [each for chunk in chunks for each in stream.feed(chunk)]
        assert heard.text == recognizer.transcribe(samples, sample_rate=RATE).text
    assert stream.finish() == []


def test_a_stream_runs_the_encoder_once_a_hop(model, speech):
    recognizer, sizes = Recognizer.load(model), []
    stream = recognizer.stream(pause=10)
    encoder = recognizer._decoder.acoustic.encoder
    encoder.register_forward_hook(lambda _, inputs, __: sizes.append(len(inputs[0])))
    samples = np.concatenate([x for x, _ in speech[:5]])[: 8 * RATE]
    stream.feed(samples)
    assert stream.partial and 5 <= len(sizes) <= 16 and max(sizes) <= 560


def test_the_module_is_differentiable_and_what_it_learns_is_kept(encoder_run, speech, tmp_path):
    recognizer = Recognizer.load(encoder_run / "tuned/model")
    module, waveform = recognizer.acoustic_model, torch.from_numpy(speech[0][0])[None]
    scores, frames = module(waveform)
    assert jiwer.wer(speech[0][1], recognizer.decode(scores, frames)[0].text) < 0.3
    scores.square().mean().backward()
    assert all(each.grad.abs().sum() > 0 for each in module.parameters())
    torch.optim.SGD(module.parameters(), 0.01).step()
    recognizer.save(tmp_path / "saved")
    for other in Recognizer.load(tmp_path / "saved"), pickle.loads(pickle.dumps(recognizer)):
        again = other.acoustic_model(waveform)[0]
        assert torch.equal(again, module(waveform)[0]) and not torch.allclose(again, scores)


def test_its_gradient_by_the_audio_is_that_of_finite_differences(model):
    module = Recognizer.load(model).acoustic_model.double()
    generator = torch.Generator().manual_seed(0)
    waveforms = 0.1 * torch.randn((2, 1300), dtype=torch.float64, generator=generator)
    torch.autograd.gradcheck(
        lambda x: module(x, [1300, 900])[0], waveforms.requires_grad_(), fast_mode=True
    )


def test_audio_without_a_frame_has_no_scores(recognizer):
    scores, frames = recognizer.acoustic_model(torch.zeros(2, 100))
    assert frames.tolist() == [0, 0] and scores.shape[:2] == (2, 0)


def test_a_head_gives_an_utterance_the_same_whatever_is_beside_it():
    torch.manual_seed(0)
    head, embeddings = (
        Head(HeadConfig(16, 2, 2, 8), 12, 5).eval(),
        torch.randn(20, 12).split([4, 16]),
    )
    alone = torch.cat([head.hidden([each]) for each in embeddings])
    torch.testing.assert_close(head.hidden(embeddings), alone)


def test_a_model_with_its_encoder_needs_no_other_file(model, random_encoder, tiny_corpus, tmp_path):
    encoder = shutil.copytree(random_encoder, tmp_path / "encoder")
    named = shutil.copytree(model, tmp_path / "named")
    identity = read_json(named / "model.json")["encoder"]
    edit_json(named / "model.json", encoder=identity | {"source": str(encoder)})
    asrkit("export", "model", named, "--with-encoder", "--out", tmp_path / "whole").succeeded()
    assert read_json(tmp_path / "whole/model.json")["encoder"]["source"] == "encoder"
    audio = audio_of(tiny_corpus, "f2-001")
    expected = Recognizer.load(named).transcribe(audio)
    shutil.rmtree(encoder)
    with pytest.raises(AsrkitError, match=f"{encoder}: the model's encoder was in this folder"):
        Recognizer.load(named)
    Recognizer.load(tmp_path / "whole").save(tmp_path / "again")
    assert Recognizer.load(tmp_path / "again").transcribe(audio) == expected


def test_lattices_are_rescored_by_it(model, encoder_run, tiny_corpus, tmp_path):
    lattices = encoder_run / "tri3/decode/test"
    cuts = encoder_run / "data/test.cuts.jsonl"
    command = "lattice", "rescore", lattices, "--model", model, "--cuts", cuts
    asrkit(*command, "--out", tmp_path / "new").succeeded()
    heard = sentences(asrkit("lattice", "best", tmp_path / "new").succeeded().output)
    references = said(tiny_corpus, "test")
    assert jiwer.wer(list(references.values()), [heard[name] for name in references]) < 0.25


def test_commands_for_gmms_refuse_it(model, tiny_corpus, tmp_path):
    asrkit("export", "model", model, "--out", tmp_path / "kaldi").refused("pretrained encoder")
    asrkit("adapt", model, tiny_corpus, "--out", tmp_path / "new").refused("pretrained encoder")


def test_a_ready_model_is_exported_with_its_language_model(tmp_path):
    asrkit("export", "model", "en-us", "--with-encoder", "--out", tmp_path / "whole").succeeded()
    assert (tmp_path / "whole" / PACKED_LM_FILE).read_bytes() == (
        find_model("en-us") / PACKED_LM_FILE
    ).read_bytes()
