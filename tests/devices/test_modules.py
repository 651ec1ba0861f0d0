from unittest.mock import patch

import pytest
import torch

from tests.devices.round_trips import RoundTrips
from tests.modules.cases import ALL, MIXTURES, PADDED, example, inputs, output_and_gradients


@pytest.mark.parametrize("name", ALL)
def test_a_module_and_its_gradients_move_to_the_device(device, name):
    expected = output_and_gradients(example(name), inputs(name))
    module, arguments = example(name).to(device), [each.to(device) for each in inputs(name)]
    found = output_and_gradients(module, arguments)
    assert all(each.device == device for each in found)
    for there, here in zip(found, expected, strict=True):
        torch.testing.assert_close(there.cpu(), here, atol=5e-3 * here.abs().max().item(), rtol=0)
    if name in PADDED:
        assert module(*arguments)[1].device == device
        arguments[1] = arguments[1].cpu()
    with RoundTrips() as trips:
        module(*arguments)
    assert trips.operations and not trips.found


@pytest.mark.parametrize("name", MIXTURES)
def test_twins_stay_on_their_device(device, name):
    features = inputs(name)[0].flatten(0, 1)
    decoding = example(name).to(device).frozen()
    found = [each(features.to(device)).cpu() for each in (decoding, decoding.trainable())]
    torch.testing.assert_close(found, [example(name)(features)] * 2, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", MIXTURES)
def test_blocks_are_computed_again_on_the_device(device, name):
    expected = output_and_gradients(example(name), inputs(name))
    with patch("asrkit.gmm.trainable._ACCELERATOR_BLOCK", 12):
        arguments = [each.to(device) for each in inputs(name)]
        found = output_and_gradients(example(name).to(device), arguments)
    torch.testing.assert_close([each.cpu() for each in found], expected, atol=1e-3, rtol=1e-3)
