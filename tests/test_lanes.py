import numpy as np
import pytest

from asrkit.kernels import lanes
from asrkit.kernels.simd import LANES


@pytest.mark.parametrize("rows", [0, 1, 2, 3, 4, 5, 6, 7, 11, 13, 40])
@pytest.mark.parametrize(("terms", "columns"), [(1, 1), (7, LANES), (81, 2 * LANES + 1)])
def test_products_equal_numpys_and_write_nothing_else(rows, terms, columns):
    random, width = np.random.default_rng(rows), lanes.whole_lanes(columns)
    left = random.normal(size=(rows, terms + 3)).astype(np.float32)
    right = random.normal(size=(terms, width + LANES)).astype(np.float32)
    result = np.full((rows + 1, width + 2 * LANES), 9, np.float32)
    lanes.multiply(left, right, result, columns)
    expected = np.full(result.shape, 9.0)
    expected[:rows, :width] = left[:, :terms].astype(float) @ right[:, :width]
    np.testing.assert_allclose(result, expected, atol=2e-5)


@pytest.mark.parametrize("shape", [(0, 3), (1, 1), (5, LANES)])
def test_aligned_zeros_start_on_a_cache_line(shape):
    for matrix in [lanes.aligned_zeros(*shape) for _ in range(20)]:
        assert (matrix.shape, matrix.dtype, matrix.any()) == (shape, np.float32, False)
        assert not matrix.size or matrix.ctypes.data % 64 == 0
