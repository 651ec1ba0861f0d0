"""All that users do with a model works with a chain model."""

import pickle
from itertools import pairwise

import jiwer
import numpy as np
import pytest
import soundfile
import torch
from torch import nn

from asrkit import AsrkitError, Recognizer
from asrkit.features.normalization import SlidingMean
from asrkit.features.resampling import at_speed
from asrkit.lattice.archive import LatticeArchive
from asrkit.modules import Cmvn, Fbank, LatticeFreeLoss
from asrkit.nnet.config import FactorizedConfig
from asrkit.nnet.factorized import FactorizedTdnn, RunningTdnn
from asrkit.recognizer.alignment.edges import reconciled
from asrkit.recognizer.alignment.forced import Timing
from tests.recipes.harness import asrkit, audio_of, edit_json, read_json, said, sentences

RATE = 16000


@pytest.fixture(scope="module")
def model(chain_run):
    return chain_run / "chain/model"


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


def test_the_command_gives_the_recipes_words(model, chain_run, tiny_corpus):
    files = [audio_of(tiny_corpus, name) for name in said(tiny_corpus, "test")]
    heard = sentences(asrkit("transcribe", model, *files).succeeded().output)
    assert heard == sentences((chain_run / "chain/decode/test/hyp.txt").read_text())
    assert "2 factorised layers of 48" in asrkit("info", model).succeeded().output


@pytest.mark.parametrize("backend", ["tree", "tensor"])
def test_other_engines_give_the_same_words(backend, model, recognizer, speech):
    other = Recognizer.load(model, backend=backend)
    for samples, _ in speech[:3]:
        found, expected = (
            x.transcribe(samples, sample_rate=RATE).text for x in (other, recognizer)
        )
        assert found == expected != ""


def test_it_aligns_audio_by_its_source_even_with_other_words(
    recognizer, chain_run, speech, tmp_path
):
    (samples, text), gmm = speech[0], Recognizer.load(chain_run / "tri3/model")
    recognizer.with_text([text]).save(tmp_path / "saved")
    expected = gmm.align(samples, text, sample_rate=RATE)
    for each in (
        recognizer,
        Recognizer.load(tmp_path / "saved"),
        pickle.loads(pickle.dumps(recognizer)),
    ):
        found = each.align(samples, text, sample_rate=RATE)
        assert found.phones == expected.phones and not found.is_suspect
    others = [recognizer.align(samples, x, sample_rate=RATE).score for _, x in speech[1:5]]
    assert min(others) < found.score - 0.2  # so small a network notices only some


@pytest.mark.parametrize("seed", range(40))
def test_coarse_and_fine_times_are_reconciled_in_order(seed):
    random = np.random.default_rng(seed)

    def timing(lengths):
        edges = np.cumsum(lengths).reshape(-1, 4)  # of a pause and three phones
        phones = np.stack([edges[:, :-1], edges[:, 1:]], 2).reshape(-1, 2)
        return Timing(edges[:, [0, 3]], phones, np.arange(len(phones)))

    lengths = random.integers(3, 30, 48)
    coarse, fine = timing(lengths), timing(np.append(lengths[:8], random.permutation(lengths[8:])))
    words, phones, ids = reconciled(coarse, fine)
    assert (ids == fine.phone_ids).all() and (words[:2] == fine.words[:2]).all()
    assert (np.diff(phones.ravel()) >= 0).all() and (np.diff(phones) > 0).all()
    assert (words == phones.reshape(-1, 6)[:, [0, 5]]).all()
    assert abs(words - coarse.words).sum() <= abs(fine.words - coarse.words).sum()


def test_its_own_scores_align_nearly_as_well_and_notice_a_wrong_text(recognizer, speech):
    errors = []
    for samples, text in speech[:6]:
        scores, frames = recognizer.acoustic_model(torch.from_numpy(samples)[None])
        [own], exact = (
            recognizer.align_scores(scores, frames, [text]),
            recognizer.align(samples, text, sample_rate=RATE),
        )
        errors += [abs(a.start - b.start) for a, b in zip(own.words, exact.words, strict=True)]
        assert not own.is_suspect
    assert 0 < np.mean(errors) < 0.05
    assert recognizer.align_scores(scores, frames, [speech[0][1]])[0].score < own.score - 0.2


def test_adapting_learns_a_new_voice(model, speech, tmp_path, monkeypatch):
    """The voice is the corpus's own, played far too fast. So tiny a model needs a higher rate."""
    monkeypatch.setattr("asrkit.training.chain.adapting._CONFIG.optimizer.learning_rate", 0.005)
    (folder := tmp_path / "fast").mkdir()
    fast = [(at_speed(samples, 1.3), text) for samples, text in speech[::2]]
    for index, (samples, text) in enumerate(fast[8:]):
        soundfile.write(folder / f"{index}.wav", samples, RATE)
        (folder / f"{index}.txt").write_text(f"{text.capitalize()}.")
    (folder / "0.txt").write_text(" ".join([fast[0][1]] * 40))
    outcome = asrkit("adapt", model, folder, "--out", tmp_path / "new").succeeded()
    assert "does not fit its audio" in outcome.messages
    before, after = (
        jiwer.wer(
            [text for _, text in fast[:8]],
            [each.transcribe(x, sample_rate=RATE).text for x, _ in fast[:8]],
        )
        for each in map(Recognizer.load, (model, tmp_path / "new"))
    )
    assert after < before
    asrkit("adapt", model, folder, "--out", tmp_path / "other", "--unsupervised").refused(
        "Give transcripts"
    )


def test_stored_lattices_keep_the_confidences_and_times_of_the_recognizer(chain_run, recognizer):
    header = LatticeArchive(chain_run / "chain/decode/test/lattices.safetensors").header
    own = recognizer._decoder.header
    assert header.confidence_scale == own.confidence_scale != 1
    assert header.lead_seconds == own.lead_seconds == pytest.approx(0.0075 - 0.03)


def test_a_long_recording_is_transcribed_and_aligned(recognizer, speech):
    samples, text = np.concatenate([x for x, _ in speech]), " ".join(x for _, x in speech)
    assert len(samples) > 60 * RATE
    assert jiwer.wer(text, recognizer.transcribe(samples, sample_rate=RATE).text) < 0.15
    words = recognizer.align(samples, text, sample_rate=RATE).words
    last = recognizer.align(*speech[-1], sample_rate=RATE).words
    offset = (len(samples) - len(speech[-1][0])) / RATE
    np.testing.assert_allclose(
        [x.end for x in words[-len(last) :]], [x.end + offset for x in last], atol=0.1
    )


def test_a_stream_has_the_scores_of_a_file(recognizer, speech):
    model = recognizer._model.acoustic
    inputs = model.inputs([torch.from_numpy(np.concatenate([x for x, _ in speech[:5]]))])
    assert len(inputs.features) > SlidingMean.FRAMES + 100
    stream, edges, parts = model.stream(recognizer._model.pause_pdfs), [0], []
    for block in inputs.features.split(47):
        stream.extend(block.numpy())
        edges.append(len(stream) if len(stream) == len(inputs.features) else stream.ready)
        if edges[-1] > edges[-2]:
            scores, frames = stream.scores(*edges[-2:])
            parts.append(scores.block(slice(frames.start, frames.stop)))
    whole = model.recognition_scores(inputs).scores.block(slice(None))
    torch.testing.assert_close(torch.cat(parts), whole, atol=1e-2, rtol=0)
    torch.testing.assert_close(whole[1:-1], model.log_likelihoods(model.normalized(inputs)))


@pytest.mark.parametrize("seed", range(12))
def test_a_running_network_gives_the_frames_of_the_whole_however_they_arrive(seed):
    torch.manual_seed(seed)
    random, network = np.random.default_rng(seed), FactorizedTdnn(FactorizedConfig(4, 3, 16, 8, 8))
    features, running = torch.randn(random.integers(1, 50), 4), RunningTdnn(network.eval())
    *parts, last = features.tensor_split(np.sort(random.integers(len(features), size=8)).tolist())
    running.ending(features)  # which must leave no trace
    found = torch.cat([*map(running, parts), running.ending(last)])
    torch.testing.assert_close(found, network(features, np.array([len(features)])))


def test_the_margins_move_no_word_and_none_leaves_the_audio(recognizer, speech):
    for samples, _ in speech[:5]:
        plain = recognizer.decode(*recognizer.acoustic_model(torch.from_numpy(samples)[None]))[0]
        stream = recognizer.stream()
        [streamed] = stream.feed(samples) + stream.finish()
        for heard in recognizer.transcribe(samples, sample_rate=RATE), streamed:
            shifts = [x.end - y.end for x, y in zip(heard.words, plain.words, strict=True)]
            assert abs(np.median(shifts)) < 0.01
            assert heard.words[0].start >= 0 and heard.words[-1].end <= len(samples) / RATE


def test_a_stream_gives_each_utterance_when_it_ends(recognizer, speech):
    stream = recognizer.stream()
    for samples, text in speech[:3]:
        chunks = np.array_split(np.pad(samples, (0, 2 * RATE)), 40)
        [heard] = [each for chunk in chunks for each in stream.feed(chunk)]
        assert jiwer.wer(text, heard.text) < 0.3


def test_the_sliding_mean_is_that_of_the_frames_so_far_and_forgets_the_gain():
    torch.manual_seed(0)
    mean, features, lengths = SlidingMean(3), torch.randn(710, 3), np.array([10, 0, 700])
    mean.prior.copy_(torch.tensor([1.0, 2.0, 3.0]))
    found = mean(features, lengths)
    for start, at in (0, 0), (0, 9), (10, 10), (10, 300), (10, 709):
        past = features[max(start, at - 599) : at + 1]
        weight = 30 * (1 - len(past) / 600)
        expected = features[at] - (past.sum(0) + weight * mean.prior) / (len(past) + weight)
        torch.testing.assert_close(found[at], expected)
    torch.testing.assert_close(mean(features + 5, lengths)[610:], found[610:])


def test_the_network_sees_just_its_reach_and_no_other_utterance():
    torch.manual_seed(0)
    network = FactorizedTdnn(FactorizedConfig(4, 2, 16, 8, 8)).eval()
    features, edges = torch.randn(62, 4, requires_grad=True), [0, 1, 41, 48, 62]
    together = network(features, np.diff(edges))
    alone = [network(features[a:b], np.array([b - a])) for a, b in pairwise(edges)]
    torch.testing.assert_close(together, torch.cat(alone))
    together[1 + 6].square().sum().backward()
    seen = features.grad.any(1).nonzero()[:, 0] - 1
    assert seen.tolist() == list(range(18 - network.reach, 21 + network.reach))


def test_the_module_is_differentiable_and_is_kept(model, speech, tmp_path):
    recognizer, waveform = Recognizer.load(model), torch.from_numpy(speech[0][0])[None]
    scores, frames = (module := recognizer.acoustic_model)(waveform)
    assert (
        recognizer.decode(scores, frames)[0].text
        == recognizer.transcribe(speech[0][0], sample_rate=RATE).text
    )
    LatticeFreeLoss(recognizer, [text for _, text in speech])(
        scores, frames, [speech[0][1]]
    ).backward()
    assert all(each.grad.abs().sum() > 0 for each in module.parameters())
    recognizer.save(tmp_path / "saved")
    for other in Recognizer.load(tmp_path / "saved"), pickle.loads(pickle.dumps(recognizer)):
        assert torch.equal(other.acoustic_model(waveform)[0], scores)
    assert module(torch.zeros(2, 100))[0].shape[:2] == (2, 0)


def test_the_loss_trains_a_users_own_module(recognizer, speech):
    torch.manual_seed(0)
    waveforms = nn.utils.rnn.pad_sequence([torch.from_numpy(x) for x, _ in speech], True)
    features, frames = Cmvn(variance=True)(*Fbank()(waveforms, [len(x) for x, _ in speech]))
    features, frames, texts = features.transpose(1, 2), (frames + 2) // 3, [x for _, x in speech]
    pdfs = recognizer.acoustic_model.num_pdfs
    network = nn.Sequential(nn.Conv1d(23, 64, 11, 3, 5), nn.ReLU(), nn.Conv1d(64, pdfs, 1))
    loss = pickle.loads(pickle.dumps(LatticeFreeLoss(recognizer, texts, acoustic_scale=1.0)))
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(40):
        optimizer.zero_grad()
        loss(network(features).transpose(1, 2), frames, texts).backward()
        optimizer.step()
    heard = recognizer.decode(10 * network(features).transpose(1, 2), frames)
    assert jiwer.wer(texts, [each.text for each in heard]) < 0.2


def test_the_loss_leaves_out_a_text_that_cannot_fit_and_refuses_a_gmm(
    recognizer, speech, tiny_run, caplog
):
    texts = [text for _, text in speech]
    loss = LatticeFreeLoss(recognizer, texts)
    scores = torch.randn(2, 90, recognizer.acoustic_model.num_pdfs, requires_grad=True)
    both = loss(scores, [90, 2], texts[:2])
    assert "cannot fit" in caplog.text
    torch.testing.assert_close(both, loss(scores[:1], None, texts[:1]))
    both.backward()
    assert scores.grad[0].any() and not scores.grad[1].any()
    assert loss(scores * torch.inf, None, texts[:2]).isnan()
    with pytest.raises(AsrkitError, match="use SequenceLoss"):
        LatticeFreeLoss(Recognizer.load(tiny_run / "tri3/model"), texts)


def test_commands_for_gmms_refuse_it_and_a_damaged_setting_is_named(model, tiny_corpus, tmp_path):
    asrkit("export", "model", model, "--out", tmp_path / "kaldi").refused("chain model")
    asrkit("adapt", model, tiny_corpus, "--out", tmp_path, "--method", "map").refused(
        "no Gaussians"
    )
    Recognizer.load(model).save(copy := tmp_path / "copy")
    settings = read_json(copy / "model.json")["settings"]
    edit_json(copy / "model.json", settings=settings | {"width": 10**9})
    asrkit("info", copy).refused(copy, "do not fit")
