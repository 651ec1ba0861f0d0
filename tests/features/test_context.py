import numpy as np
import pytest
import torch

from asrkit.errors import AsrkitError
from asrkit.features.context import Deltas, Splice

# Empty, shorter than the context, and long enough to fill several blocks.
LENGTHS = np.array([0, 1, 2, 40, 0, 3, 6000, 17, 3000, 3000, 0])
FEATURES = torch.randn(int(LENGTHS.sum()), 13, generator=torch.Generator().manual_seed(0))


def for_each_utterance(function):
    pieces = np.split(FEATURES.numpy(), np.cumsum(LENGTHS)[:-1])
    return np.concatenate([function(piece) for piece in pieces if len(piece)])


def shifted(utterance, step):
    return utterance[np.clip(np.arange(len(utterance)) + step, 0, len(utterance) - 1)]


@pytest.mark.parametrize(("order", "window"), [(0, 2), (1, 1), (2, 2), (3, 2), (2, 4)])
def test_deltas_equal_convolved_filters_on_clamped_frames(order, window):
    steps = np.arange(-window, window + 1)
    filters = [np.ones(1)]
    for _ in range(order):
        filters.append(np.convolve(filters[-1], steps / (steps**2).sum()))

    def filtered(utterance, taps):
        return sum(tap * shifted(utterance, i - len(taps) // 2) for i, tap in enumerate(taps))

    expected = for_each_utterance(lambda x: np.hstack([filtered(x, taps) for taps in filters]))
    deltas = Deltas(order, window)
    np.testing.assert_allclose(deltas(FEATURES, LENGTHS), expected, atol=1e-5)
    assert deltas.output_dimension(13) == expected.shape[1]


def test_deltas_of_a_parabola_are_its_derivatives():
    output = Deltas()(torch.arange(20.0)[:, None] ** 2, np.array([20]))
    np.testing.assert_allclose(output[10], [100, 20, 2], rtol=1e-5)


@pytest.mark.parametrize(("left", "right"), [(0, 0), (3, 3), (0, 2), (5, 1)])
def test_splicing_joins_clamped_neighbors(left, right):
    steps = range(-left, right + 1)
    expected = for_each_utterance(lambda x: np.hstack([shifted(x, step) for step in steps]))
    splice = Splice(left, right)
    np.testing.assert_array_equal(splice(FEATURES, LENGTHS), expected)
    assert splice.output_dimension(13) == expected.shape[1]


@pytest.mark.parametrize("module", [Deltas(), Splice(1, 1)], ids=["deltas", "splice"])
class TestBoth:
    def test_an_empty_batch(self, module):
        assert module(torch.zeros(0, 2), np.array([0, 0])).shape == (0, 6)

    def test_strided_input(self, module):
        view = FEATURES[:, ::2]
        assert torch.equal(module(view, LENGTHS), module(view.contiguous(), LENGTHS))

    def test_gradients(self, module):
        features = FEATURES[:7, :2].double().requires_grad_()
        assert torch.autograd.gradcheck(lambda x: module(x, np.array([2, 5])), features)

    def test_runs_on_a_device_whose_data_cannot_be_read(self, module):
        output = module(FEATURES.to("meta"), LENGTHS)
        assert (output.device.type, output.shape) == ("meta", (len(FEATURES), 39))

    def test_refuses_lengths_that_do_not_add_up(self, module):
        with pytest.raises(ValueError, match="add up to 4"):
            module(torch.zeros(5, 2), np.array([4]))


@pytest.mark.parametrize(
    ("module", "sizes"), [(Deltas, (-1, 2)), (Deltas, (2, 0)), (Splice, (-1, 0))]
)
def test_refuses_impossible_sizes(module, sizes):
    with pytest.raises(AsrkitError, match="or more"):
        module(*sizes)
