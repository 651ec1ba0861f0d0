import numpy as np
import pytest
import torch

from asrkit.kernels.ragged import offsets_of
from asrkit.nnet.config import NetworkConfig
from asrkit.nnet.model import Network, share_subclasses
from asrkit.nnet.scores import NetworkScores

KINDS = "tdnn", "sigmoid", "tanh", "pnorm"


def small(kind, sizes=(1, 1, 1, 1)):
    torch.manual_seed(0)
    network = Network(NetworkConfig(kind, layers=3, width=6, context=1), 5, np.array(sizes))
    network.log_priors.copy_(torch.randn(len(sizes)))
    return network.eval()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("stride", [2, 3, 6])
def test_a_stride_gives_some_of_the_same_frames(kind, stride):
    network = small(kind)
    windows = torch.randn(2, 13 + 2 * network.context, 5)
    torch.testing.assert_close(network(windows, stride), network(windows)[:, ::stride])


def test_a_pdfs_posterior_is_the_sum_of_its_subclasses():
    network, windows = small("pnorm", (2, 1, 3)), torch.randn(2, 6, 5)
    shares = network.body(windows, 1).softmax(2).split([2, 1, 3], dim=2)
    torch.testing.assert_close(network(windows).exp(), torch.stack([x.sum(2) for x in shares], 2))


def test_a_p_norm_is_the_length_of_its_group_and_the_layer_has_unit_size():
    body, windows = small("pnorm").body, torch.randn(4, 3, 5)
    lengths = body.hidden[0](windows.flatten(1)).view(4, 5, 6).norm(dim=1)
    expected = lengths / lengths.square().mean(1, keepdim=True).sqrt()
    torch.testing.assert_close(body.below(1, windows, 1), expected)


@pytest.mark.parametrize("total", [0, 4, 5, 50])
def test_subclasses_go_to_the_commonest_pdfs(total):
    sizes = share_subclasses(np.array([0, 10, 10000, 100]), total)
    assert sizes.sum() == max(total, 4) and sizes.min() >= 1 and sizes[2] == sizes.max()


@pytest.mark.parametrize("kind", ["tdnn", "tanh"])
@pytest.mark.parametrize("seed", range(4))
def test_any_frames_score_as_in_their_utterance_alone(kind, seed, monkeypatch):
    monkeypatch.setattr("asrkit.nnet.scores._PIECE_FRAMES", 7)
    random, network, lengths = np.random.default_rng(seed), small(kind), np.array([20, 1, 0, 9])
    features, edge = torch.randn(30, 5), network.context
    padded = (np.pad(x, [(edge, edge), (0, 0)], "edge") for x in features.split([20, 1, 9]))
    expected = torch.cat([network(torch.tensor(x)[None])[0] for x in padded]) - network.log_priors
    scores, frames = NetworkScores(network, features, lengths), random.integers(30, size=12)
    torch.testing.assert_close(scores.block(slice(0, offsets_of(lengths)[-1])), expected)
    torch.testing.assert_close(scores.block(frames, np.array([3, 0])), expected[frames][:, [3, 0]])
    assert scores.block(slice(21, 21)).shape == (0, 4)


def outputs_and_gradients(network, windows, stride):
    outputs = network(windows, stride)
    weights = torch.randn(outputs.shape, generator=torch.Generator().manual_seed(0))
    return outputs, *torch.autograd.grad((outputs * weights).sum(), list(network.parameters()))


@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize("frames", [1, 2, 3, 4, 11, 12, 13, 30])
def test_winograds_products_give_the_same_network(stride, frames, monkeypatch):
    network = small("tdnn")
    windows = torch.randn(3, frames + 2 * network.context, 5)
    spliced = outputs_and_gradients(network, windows, stride)
    monkeypatch.setattr("asrkit.nnet.bodies._WINOGRAD_SIZE", 1)
    for layer in network.body.hidden[1:]:
        monkeypatch.setattr(layer, "forward", None)
    found = outputs_and_gradients(network, windows, stride)
    torch.testing.assert_close(found, spliced, atol=1e-4, rtol=1e-4)


def test_hooks_and_16_bits_get_the_plain_products(monkeypatch):
    network, windows, seen = small("tdnn"), torch.randn(3, 30, 5), []
    monkeypatch.setattr("asrkit.nnet.bodies._WINOGRAD_SIZE", 1)
    monkeypatch.setattr("asrkit.nnet.bodies.three_taps", None)
    with torch.autocast("cpu", torch.bfloat16):
        network(windows)
    for layer in network.body.hidden:
        layer.register_forward_hook(lambda layer, *_: seen.append(layer))
    network(windows)
    assert seen == list(network.body.hidden)


@pytest.mark.parametrize("sizes", [(1, 1, 1), (2, 1, 3)])
def test_some_pdfs_have_the_posteriors_and_gradients_that_they_have_among_all(sizes):
    network, windows, pdfs = small("pnorm", sizes), torch.randn(4, 9, 5), torch.randint(3, (4, 7))
    alone, among = network(windows, 1, pdfs), network(windows).gather(2, pdfs[..., None])[..., 0]
    found, expected = (
        (x, *torch.autograd.grad(x.sum(), list(network.parameters()))) for x in (alone, among)
    )
    torch.testing.assert_close(found, expected)
