import os
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

from asrkit import __version__
from asrkit.installation import k2_install_command, try_import
from asrkit.search.backends import choose_backend
from tests.recipes.harness import asrkit


def fields(output):
    return dict(re.findall(r"^(\S.*?): +(.*)", output, re.MULTILINE))


def doctor_with(folder, **sources):
    """The command in a process of its own, with these modules in place of the real ones."""
    for name, source in sources.items():
        (folder / f"{name}.py").write_text(source)
    result = subprocess.run(
        [sys.executable, "-m", "asrkit", "doctor"],
        env=os.environ | {"PYTHONPATH": str(folder)},
        capture_output=True,
        text=True,
    )
    assert "Traceback" not in result.stderr
    return result.returncode, fields(result.stdout)


@pytest.fixture
def two_gpus(monkeypatch):
    asrkit("doctor")  # so that no package is first imported beside the false GPUs
    gpu = SimpleNamespace(name="A100", total_memory=40 * 2**30)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda index: gpu)
    try_import.cache_clear()
    yield
    try_import.cache_clear()


def test_it_describes_this_installation():
    report = fields(asrkit("doctor").succeeded().output)
    assert (report["asrkit"], report["torch"]) == (__version__, torch.__version__)
    for name in ("Python", "numba", "kaldifst", "lhotse", "libsndfile", "submitit", "cores"):
        assert report[name][0].isdigit(), name
    assert report["by default"] == "device=cpu, the native engine"
    assert report["k2 wheel"] == k2_install_command().splitlines()[0]


def test_broken_extras_are_reported(tmp_path):
    status, report = doctor_with(
        tmp_path,
        k2="raise ImportError('built using PyTorch 1.13.1\\nBut you are not')",
        torchaudio="raise OSError('libcudart.so.13')",
    )
    assert status == 0
    assert report["k2"].endswith("does not load: built using PyTorch 1.13.1; But you are not")
    assert report["torchaudio"].endswith("does not load: libcudart.so.13")
    assert "k2 wheel" in report


def test_a_broken_torch_is_a_failure(tmp_path):
    status, report = doctor_with(tmp_path, torch="raise OSError('libtorch.so')")
    assert status == 1
    assert "libtorch.so" in report["torch"] and "torch" in report["to fix"]


@pytest.mark.parametrize(("with_cuda", "engine"), [(True, "k2"), (False, "native")])
def test_it_names_the_engine_that_a_gpu_gets(two_gpus, monkeypatch, with_cuda, engine):
    monkeypatch.setitem(sys.modules, "k2", SimpleNamespace(with_cuda=with_cuda))
    output = asrkit("doctor").succeeded().output
    assert "cuda:1 A100, 40 GiB" in output
    assert f"the {engine} engine" in fields(output)["device=cuda"]
    assert choose_backend("auto", torch.device("cuda")) == engine


def test_a_gpu_that_does_not_start(two_gpus, monkeypatch):
    def refuse(index):
        raise RuntimeError("the driver is too old")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "get_device_properties", refuse)
    report = fields(asrkit("doctor").succeeded().output)
    assert "too old" in report["GPUs"] and report["device=cuda"] == "not available"
