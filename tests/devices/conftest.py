"""A test that takes `device` runs on the stand-in, and on CUDA where there is one.

On the stand-in its body runs in another process, so its arguments must be picklable.
To add a model or an estimator, give it a function in `work.py`, and a stage in the tiny recipe.
"""

import shutil
from concurrent.futures import ProcessPoolExecutor
from inspect import signature
from multiprocessing import get_context

import pytest
import torch

from tests.devices import stand_in
from tests.devices.round_trips import RoundTrips
from tests.recipes.harness import run_tiny


@pytest.fixture(scope="session")
def stand_in_process():
    if not stand_in.IS_SUPPORTED:
        pytest.skip("this torch is too old for a device that is written in Python")
    with ProcessPoolExecutor(1, get_context("spawn"), stand_in.install) as process:
        yield process


@pytest.fixture(params=[stand_in.NAME, pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    if request.param == stand_in.NAME:
        request.node.process = request.getfixturevalue("stand_in_process")
    elif not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    return torch.device(request.param, 0)


def train_gmms(device, corpus, out):
    command = corpus, out, f"device={device}", "jobs=1", "decode.sets=[]"
    with RoundTrips() as trips:  # only this far, as counting doubles the time
        run_tiny(*command, "until=mono").succeeded()
    assert trips.operations
    run_tiny(*command).succeeded()


@pytest.fixture
def after_gmms(device, tiny_corpus, once, tmp_path, request):
    """A folder for a run, whose cache holds the four GMM stages as the device trained them."""

    def fill(out):
        if hasattr(request.node, "process"):
            request.node.process.submit(train_gmms, device, tiny_corpus, out).result()
        else:
            train_gmms(device, tiny_corpus, out)

    shutil.copytree(once(f"gmms-on-{device.type}", fill) / ".cache", tmp_path / "out/.cache")
    return tmp_path / "out"


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if not hasattr(pyfuncitem, "process"):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in signature(pyfuncitem.obj).parameters}
    pyfuncitem.process.submit(pyfuncitem.obj, **arguments).result()
    return True
