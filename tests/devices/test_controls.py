"""The faults that the other tests are meant to find are found."""

from unittest.mock import patch

import numpy as np
import pytest
import torch

from asrkit.devices import product
from asrkit.kernels.parallel import ordered_map, thread_budget
from tests.devices.round_trips import RoundTrips

FAULTS = {
    "mixed": lambda x: x + torch.ones(3),
    "mixed in a list": lambda x: torch.cat([x, torch.ones(3)]),
    "index on the host": lambda x: x.index_select(0, torch.tensor([1])),
    "sum on the host": lambda x: torch.zeros(()).add_(x.sum()),
    "numpy": lambda x: x.numpy(),
    "asarray": np.asarray,
    "integer product": lambda x: x.long()[None] @ x.long()[:, None],
}
ROUND_TRIPS = {
    "copy": lambda x: x.cpu(),
    "copy into": lambda x: torch.zeros(3).copy_(x),
    "float": lambda x: float(x.sum()),
    "condition": lambda x: bool(x.any()),
    "list": lambda x: x.tolist(),
    "mask": lambda x: x[x > 0],
    "unique": torch.unique,
    "inverse": lambda x: torch.linalg.inv(torch.diag(x + 1)),
}


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_raises_on_any_thread(device, name, jobs):
    def attempt(place):
        return FAULTS[name](torch.arange(3.0, device=place))

    attempt("cpu")
    expected = "same device|to numpy|not implemented"
    with thread_budget(jobs), pytest.raises((RuntimeError, TypeError), match=expected):
        list(ordered_map(attempt, [device]))


@pytest.mark.parametrize("name", ROUND_TRIPS)
def test_a_round_trip_is_counted(device, name):
    values = torch.arange(3.0, device=device)
    with RoundTrips() as trips:
        ROUND_TRIPS[name](values)
    assert trips.found


def test_views_alias_and_copies_do_not(device):
    host = torch.zeros(2, 2)
    values = host.to(device)
    values.T[0].add_(torch.tensor(2.0))
    values.cpu().add_(1)
    assert values.device == device
    assert (values.tolist(), host.any()) == ([[2, 0], [2, 0]], False)


def test_a_product_that_tf32_would_reach_raises_and_a_guarded_one_is_exact(device):
    values = torch.rand((64, 64), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    there, matmul = values.float().to(device), torch.backends.cuda.matmul
    before, matmul.allow_tf32 = matmul.allow_tf32, True
    try:
        found = product(there, there).cpu().double()
        torch.testing.assert_close(found, values @ values, rtol=1e-6, atol=0)
        if device.type != "cuda":
            with (
                patch("asrkit.devices._risks_fewer_bits", return_value=False),
                pytest.raises(RuntimeError, match="TF32"),
            ):
                product(there, there)
    finally:
        matmul.allow_tf32 = before
