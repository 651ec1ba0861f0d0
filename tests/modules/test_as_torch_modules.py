"""What a user of torch expects of any module."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch

from asrkit import AsrkitError, modules
from tests.modules.cases import ALL, FRONT_ENDS, MIXTURES, example, inputs, values, weighted_sum

TRAINED = *MIXTURES, "Tdnn"


@pytest.mark.parametrize("name", ALL)
def test_pickles_copies_and_state_dicts_give_the_same_results(name):
    module, arguments, loaded = example(name).eval(), inputs(name), example(name, seed=5).eval()
    expected = values(module(*arguments))
    assert torch.equal(values(loaded(*arguments)), expected) == (name not in TRAINED)
    loaded.load_state_dict(module.state_dict())
    for other in loaded, copy.deepcopy(module), pickle.loads(pickle.dumps(module)):
        assert torch.equal(values(other(*arguments)), expected)


@pytest.mark.parametrize("name", ALL)
def test_it_goes_by_its_public_name(name):
    module = example(name)
    assert repr(module).startswith(f"{name}(")
    assert pickle.dumps(type(module), 0).startswith(f"casrkit.modules\n{name}\n".encode())


@pytest.mark.parametrize("name", ALL)
def test_float64_and_back(name):
    module, arguments = example(name).eval(), inputs(name)
    expected = values(module(*arguments))
    wide = values(module.double()(*inputs(name, torch.float64)))
    torch.testing.assert_close(wide, expected.double(), atol=1e-3, rtol=1e-4)
    assert torch.equal(values(module.float()(*arguments)), expected)


@pytest.mark.parametrize("name", [*FRONT_ENDS, *MIXTURES])
def test_features_and_gaussians_never_compute_in_16_bits(name):
    module, arguments = example(name), inputs(name)
    with torch.autocast("cpu", torch.bfloat16):
        found = values(module(*arguments))
    torch.testing.assert_close(found, values(module(*arguments)), atol=1e-3, rtol=0)
    with pytest.raises(AsrkitError, match=r"cannot compute in torch\.float16"):
        module.half()(*arguments)


@pytest.mark.parametrize("name", TRAINED)
def test_an_optimiser_step_changes_the_next_forward(name):
    module, arguments, losses = example(name), inputs(name), []
    optimiser = torch.optim.SGD(module.parameters(), lr=1e-3)
    for _ in range(3):
        optimiser.zero_grad()
        losses.append(weighted_sum(module(*arguments)))
        losses[-1].backward()
        optimiser.step()
    assert losses[0] > losses[1] > losses[2]


@pytest.mark.parametrize("name", ALL)
def test_an_empty_batch_gives_an_empty_result(name):
    module, first = example(name), inputs(name)[0]
    shape = values(module(first)).shape
    assert values(module(first[:0])).shape == (0, *shape[1:])
    assert values(module(first[:, :0])).shape == (len(first), 0, shape[2])


@pytest.mark.parametrize("name", ALL)
def test_wrong_inputs_are_refused(name):
    module, first = example(name), inputs(name)[0]
    for wrong in first.numpy(), first.short(), first[..., None], first.sum():
        with pytest.raises(AsrkitError, match=r"must be a tensor of floats \["):
            module(wrong)


def test_an_input_on_another_device_is_refused():
    with pytest.raises(AsrkitError, match="module is on cpu, and its waveforms on meta"):
        modules.Mfcc()(torch.zeros(1, 500, device="meta"))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: modules.Mfcc(mel_bin=40), "Mfcc has no setting mel_bin. Did you mean mel_bins?"),
        (lambda: modules.Fbank(cepstra=13), "Fbank has no setting cepstra"),
        (lambda: modules.Plp(sample_rate="8k"), "sample_rate is '8k', but must be a whole number"),
        (lambda: modules.Mfcc(cepstra=40), "^cepstra is 40, but must be from 1 to mel_bins"),
        (lambda: modules.Deltas(1.5), "order is 1.5"),
        (lambda: modules.Splice(-1, 1), "left is -1"),
        (lambda: modules.Tdnn(3, 0), "outputs is 0"),
        (lambda: modules.Tdnn(3, 3, dropout=1), "dropout is 1"),
        (lambda: modules.DiagonalGmm(3, 2, [1, 2, 3]), "one for each pdf"),
        (lambda: modules.FullGmm(3, 2, [1, 0]), "components is 0"),
        (lambda: modules.Sgmm(modules.FullGmm(3, 2), 4), "with one pdf"),
        (lambda: modules.Sgmm(modules.FullGmm(3, 1), 4, subspace=5), "at most 4 and 3"),
    ],
)
def test_wrong_settings_are_refused(build, message):
    with pytest.raises(AsrkitError, match=message):
        build()


def test_torch_is_imported_only_with_the_modules():
    code = "import asrkit, sys; assert 'torch' not in sys.modules; asrkit.modules.Mfcc"
    subprocess.run([sys.executable, "-c", code], check=True)
