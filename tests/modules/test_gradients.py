"""Gradients against finite differences, in float64."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from asrkit import modules
from asrkit.devices import to_host
from asrkit.features.affine import Affine
from asrkit.features.batch import Batch
from asrkit.features.config import FeatureConfig
from asrkit.features.context import Splice
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.front_end import FrontEnd
from asrkit.features.network import registry
from asrkit.kernels.parallel import private_threads
from asrkit.nnet.config import NetworkConfig
from asrkit.nnet.model import Network
from tests.modules.cases import (
    ALL,
    FRONT_ENDS,
    MIXTURES,
    example,
    inputs,
    output_and_gradients,
    values,
)
from tests.oracles.nodes import every_kind, register_all


def agrees_by_waveform(function, waveform):
    """Along a few random directions, with a step far below that of 16 bits."""
    directions = torch.randn(*waveform.shape, 4, generator=torch.Generator().manual_seed(0))
    steps = torch.zeros(4, dtype=torch.float64, requires_grad=True)

    def moved(steps):
        outputs = function(waveform + 1e-3 * directions.double() @ steps).flatten()
        mixes = torch.randn(len(outputs), 3, generator=torch.Generator().manual_seed(1))
        return outputs @ mixes.double()

    assert torch.autograd.grad(moved(steps).sum(), steps)[0].all()
    return gradcheck(moved, steps, atol=1e-7, rtol=1e-5, raise_exception=False)


def agrees(module, arguments):
    """By every float argument and every parameter. `gradcheck` moves them in place."""
    floats = [each.contiguous().requires_grad_() for each in arguments if each.is_floating_point()]
    rest = arguments[len(floats) :]
    leaves = *floats, *module.parameters()
    return gradcheck(
        lambda *_: values(module(*floats, *rest)), leaves, rtol=1e-5, raise_exception=False
    )


def test_every_public_module_has_an_example():
    """But for the losses, which `test_recognizer_model.py` and `tests/chain` check."""
    assert {*ALL, "SequenceLoss", "LatticeFreeLoss"} == set(modules.__all__)


@pytest.mark.parametrize("name", ALL)
def test_gradients_equal_finite_differences(name):
    module, arguments = example(name).double(), inputs(name, torch.float64)
    if name in FRONT_ENDS:
        assert agrees_by_waveform(lambda audio: module(audio, arguments[1])[0], arguments[0])
    else:
        assert agrees(module, arguments)
    assert all(each.any() for each in output_and_gradients(module, arguments))


def test_a_path_that_loses_its_gradient_is_noticed(monkeypatch):
    module = example("FullGmm").double()
    peaks = module.whitening.log_peaks
    monkeypatch.setattr(module.whitening, "log_peaks", lambda: peaks().detach())
    assert not agrees(module, inputs("FullGmm", torch.float64))

    monkeypatch.setattr("asrkit.features.spectral._floored_log", lambda x: x.log() + x.detach())
    mfcc, (waveforms, _) = modules.Mfcc().double(), inputs("Mfcc", torch.float64)
    assert not agrees_by_waveform(lambda audio: mfcc(audio)[0], waveforms)


@pytest.mark.parametrize("name", MIXTURES)
def test_small_blocks_give_the_same_and_keep_less_for_the_backward_pass(name, monkeypatch):
    module, (_, *speaker) = example(name).double(), inputs(name, torch.float64)
    arguments = torch.randn(200, 3, dtype=torch.float64), *speaker

    def run():
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x) or x, lambda x: x):
            module(*arguments)
        sizes = {each.data_ptr(): each.numel() for each in kept}
        return output_and_gradients(module, arguments), sum(sizes.values())

    whole, most = run()
    monkeypatch.setattr("asrkit.gmm.trainable._CPU_BLOCK", 600)
    blockwise, least = run()
    torch.testing.assert_close(blockwise, whole)
    assert least < most * 0.6


@pytest.mark.parametrize("name", MIXTURES)
def test_blocks_have_second_derivatives_and_may_have_fixed_parameters(name, monkeypatch):
    monkeypatch.setattr("asrkit.gmm.trainable._CPU_BLOCK", 3)
    module, features = example(name).double(), inputs(name, torch.float64)[0].contiguous()
    assert gradgradcheck(module.requires_grad_(False), features.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("name", FRONT_ENDS)
@pytest.mark.parametrize("dither", [0, 1])
def test_digital_silence_has_finite_gradients(name, dither):
    front_end = getattr(modules, name)(dither=dither, use_energy=True, voicing=True)
    waveforms = torch.zeros(2, 2000)
    waveforms[1, 1000:] = inputs(name)[0][0]
    waveforms.requires_grad_()
    features, _ = modules.Cmvn(variance=True)(*front_end(waveforms))
    features.sin().sum().backward()
    assert waveforms.grad.isfinite().all() and waveforms.grad[1].any()


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_asking_for_gradients_changes_no_bit(name):
    module, waveforms = example(name), 0.1 * torch.randn(1, 270_000)  # longer than the dither
    plain, (followed, _) = module(waveforms)[0], output_and_gradients(module, [waveforms])
    assert torch.equal(plain, followed)


@pytest.mark.parametrize("kind", ["mfcc", "plp", "network"])
def test_a_models_front_end_passes_gradients_from_its_threads(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    monkeypatch.setattr("asrkit.features.front_end._BLOCK_FRAMES", 2)
    register_all()
    nodes = every_kind(tmp_path) if kind == "network" else {}
    extractor = FeatureExtractor(FeatureConfig(kind=kind, nodes=nodes), [0.9])
    torch.manual_seed(0)
    transform = Affine(torch.randn(4, 3 * extractor.dimension + 1))
    front_end = FrontEnd(extractor, Splice(1, 1), transform).double()

    def features(waveforms):
        batch = Batch(*extractor([waveforms[0], waveforms[1, :800]]), np.zeros(2, int))
        return front_end(batch, np.array([1.0, 0.9])).features

    with private_threads(2):
        assert agrees_by_waveform(features, inputs("Mfcc", torch.float64)[0])


@pytest.mark.parametrize("kind", ["tdnn", "winograd", "sigmoid", "pnorm"])
def test_a_models_network_passes_gradients(kind, monkeypatch):
    torch.manual_seed(0)
    config = NetworkConfig(kind.replace("winograd", "tdnn"), layers=2, width=3, context=1, group=2)
    network = Network(config, 2, np.array([2, 1])).double().eval()
    windows = torch.randn(1, 2 + 2 * network.context, 2, dtype=torch.float64)
    expected = network(windows)
    if kind == "winograd":
        monkeypatch.setattr("asrkit.nnet.bodies._WINOGRAD_SIZE", 1)
        monkeypatch.setattr(network.body.hidden[1], "forward", None)
    torch.testing.assert_close(network(windows), expected, atol=1e-12, rtol=0)
    assert agrees(network, [windows])


def test_values_with_a_gradient_go_to_the_host():
    assert to_host(2 * torch.ones(1, requires_grad=True)).tolist() == [2]
