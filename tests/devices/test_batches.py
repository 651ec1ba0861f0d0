import pytest
import torch

from tests.devices.round_trips import RoundTrips
from tests.devices.work import BATCH_WORK, Inputs


@pytest.mark.parametrize("name", BATCH_WORK)
def test_a_batch_stays_on_the_device_and_gives_the_cpus_results(device, name):
    inputs = Inputs.on(device)
    with RoundTrips() as trips:
        results = BATCH_WORK[name](inputs)
    assert trips.operations
    assert not trips.found, f"the host waited for {trips.found}"
    expected_results = BATCH_WORK[name](Inputs.on(torch.device("cpu")))
    for found, expected in zip(results, expected_results, strict=True):
        assert found.device == device, found.device
        tolerance = 1e-5 * float(expected.abs().max())
        torch.testing.assert_close(found.cpu(), expected, rtol=1e-4, atol=tolerance)
