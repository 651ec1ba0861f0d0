import numpy as np
import pytest
import torch

from asrkit.features.affine import Affine


def normal(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(sum(shape)))


def test_the_offset_is_the_last_column():
    affine = Affine(np.array([[1.0, 2.0, 10.0], [0.0, -1.0, 20.0]]))
    assert affine(torch.tensor([[3.0, 4.0]])).tolist() == [[21.0, 16.0]]
    assert list(affine.state_dict()) == ["matrix"]


def test_linear_has_no_offset():
    features, matrix = normal(9, 4), normal(3, 4)
    torch.testing.assert_close(Affine.linear(matrix)(features), features @ matrix.T)


def test_composing_equals_applying_in_turn():
    first, second, features = Affine(normal(4, 7)), Affine(normal(3, 5)), normal(9, 6)
    torch.testing.assert_close(first.then(second)(features), second(first(features)))
    with pytest.raises(ValueError, match="3 outputs cannot feed 6 inputs"):
        second.then(first)


def test_owns_its_matrix():
    matrix = torch.eye(2, 3)
    affine = Affine(matrix)
    matrix.zero_()
    assert torch.equal(affine.matrix, torch.eye(2, 3))


def test_log_determinants_add_up_under_composition():
    random = np.random.default_rng(0)
    first, second = Affine(random.normal(size=(3, 6))), Affine(random.normal(size=(3, 4)))
    singular_values = np.linalg.svd(first.matrix[:, :-1].numpy(), compute_uv=False)
    assert first.log_determinant() == pytest.approx(np.log(singular_values).sum(), abs=1e-5)
    determinant = np.linalg.det(second.matrix[:, :-1].numpy())
    assert second.log_determinant() == pytest.approx(np.log(abs(determinant)), abs=1e-5)
    both = first.log_determinant() + second.log_determinant()
    assert first.then(second).log_determinant() == pytest.approx(both, abs=1e-4)
