import os
import platform
import re
import subprocess
import sys
from fnmatch import fnmatch
from pathlib import Path

import pytest
import torch

from asrkit import AsrkitError
from asrkit.installation import has_k2, k2_install_command, load_k2, load_torchaudio, try_import
from tests.forking import ForkedPython

ROOT = Path(__file__).parents[1]


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a module with this source in a package's place; None uninstalls it."""

    def install(name, source):
        monkeypatch.setitem(sys.modules, name, None)  # so that the real entry comes back
        if source is not None:
            del sys.modules[name]
            (tmp_path / f"{name}.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)

    try_import.cache_clear()
    yield install
    try_import.cache_clear()


@pytest.fixture
def command_for(monkeypatch):
    def command_for(version, cuda=None, hip=None, system="Linux", machine="x86_64"):
        with monkeypatch.context() as patch:
            patch.setattr(torch, "__version__", version)
            patch.setattr(torch.version, "cuda", cuda)
            patch.setattr(torch.version, "hip", hip)
            patch.setattr(platform, "system", lambda: system)
            patch.setattr(platform, "machine", lambda: machine)
            patch.setattr(sys, "version_info", (3, 12, 0))
            return k2_install_command()

    return command_for


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        (None, "k2 is not installed"),
        ("raise ImportError('built using 1.13.1\\nnot 2.0')", r"another torch.*1\.13\.1; not 2\.0"),
        ("raise OSError('libcudart.so.11.0')", "another torch or CUDA.*libcudart"),
        ("import _absent_k2", "incomplete.*_absent_k2"),
    ],
)
def test_an_unusable_k2_is_explained(install, source, fault):
    install("k2", source)
    assert not has_k2(cuda=False) and not has_k2(cuda=True)
    with pytest.raises(AsrkitError, match=fault) as error:
        load_k2()
    assert str(error.value).endswith(k2_install_command())


@pytest.mark.parametrize("with_cuda", [False, True])
def test_a_working_k2(install, with_cuda):
    install("k2", f"with_cuda = {with_cuda}")
    assert load_k2().with_cuda == has_k2(cuda=True) == with_cuda
    assert has_k2(cuda=False)


def test_a_plain_folder_is_not_a_package(install, tmp_path):
    (tmp_path / "only_a_folder").mkdir()
    install("k2", None)
    assert try_import("only_a_folder") == (None, None)


@pytest.mark.parametrize(
    ("source", "loads"), [("", True), (None, False), ("raise OSError('undefined symbol')", False)]
)
def test_torchaudio_is_optional(install, source, loads):
    install("torchaudio", source)
    assert (load_torchaudio() is not None) == loads


def test_a_broken_package_is_tried_once(install, capsys):
    install("torchaudio", "print('tried'); raise OSError")
    assert load_torchaudio() is load_torchaudio() is None
    assert capsys.readouterr().out == "tried\n"


def test_importing_the_module_loads_nothing_heavy():
    check = "import asrkit.installation, sys; assert not {'torch', 'k2'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.parametrize(
    ("torch_build", "version", "page"),
    [
        (("2.11.0+cu128", "12.8"), "1.24.4.dev20260423+cuda12.8.torch2.11.0", "cuda"),
        (("2.12.1+cu130", "13.0"), "1.24.4.dev20260626+cuda13.0.torch2.12.1", "cuda"),
        (("2.13.0+cpu",), "1.24.4.dev20260710+cpu.torch2.13.0", "cpu"),
        (("2.4.1+cu124", "12.4"), "1.24.4.dev20250714+cuda12.4.torch2.4.1", "cuda"),
        (("9.9.9", "14.0"), "VERSION+cuda14.0.torch9.9.9", "cuda"),
        (("2.12.1+rocm7.2", None, "7.2.1-abc"), "VERSION+rocm7.2.torch2.12.1", "rocm"),
        (("2.13.0", None, None, "Darwin", "arm64"), "VERSION+cpu.torch2.13.0", "cpu"),
    ],
)
def test_the_command_names_the_wheel(command_for, torch_build, version, page):
    command, *notes = command_for(*torch_build).splitlines()
    assert command.endswith(f'"k2=={version}" -f https://k2-fsa.github.io/k2/{page}.html')
    assert "--no-deps" in command and all(note.startswith("#") for note in notes)


@pytest.mark.parametrize(
    ("system", "machine", "tag"),
    [
        ("Linux", "x86_64", "manylinux_2_27_x86_64.manylinux_2_28_x86_64"),
        ("Linux", "aarch64", "manylinux_2_17_aarch64.manylinux2014_aarch64"),
        ("Darwin", "arm64", "macosx_11_0_arm64"),
        ("Windows", "AMD64", "win_amd64"),
    ],
)
def test_the_pattern_fits_k2s_file_names(command_for, system, machine, tag):
    pattern = command_for("2.6.0", system=system, machine=machine).splitlines()[2].lstrip("# ")
    name = f"k2-1.24.4.dev20250714+cpu.torch2.6.0-cp312-cp312-{tag}.whl"
    assert fnmatch(name, pattern)
    assert not fnmatch(name.replace("cp312", "cp311"), pattern)


def test_windows_has_no_cuda_wheel(command_for):
    command = command_for("2.8.0+cu128", "12.8", system="Windows", machine="AMD64")
    assert "from_source" in command and "pip install" not in command


@pytest.mark.parametrize(
    ("variables", "outcome"),
    [
        ([], "4 skipped"),
        (["ASRKIT_REQUIRE_K2"], "3 skipped, 1 error"),
        (["ASRKIT_REQUIRE_K2", "ASRKIT_TEST_DATA"], "1 failed, 1 skipped, 2 errors"),
    ],
)
def test_the_k2_tests_cannot_skip_in_ci(variables, outcome, tmp_path):
    folder = tmp_path / "k2_engine"
    folder.mkdir()
    (tmp_path / "k2.py").write_text("raise ImportError")
    (folder / "conftest.py").write_text((ROOT / "tests/k2_engine/conftest.py").read_text())
    (folder / "test_module.py").write_text("import pytest; pytest.importorskip('absent')")
    (folder / "test_each.py").write_text(
        "import pytest\n"
        "def test_needs_k2(k2): pass\n"
        "def test_skips(): pytest.skip()\n"
        "@pytest.mark.cuda\n"
        "def test_needs_a_gpu(): pytest.skip()\n"
    )
    (tmp_path / "pytest.ini").write_text("[pytest]\nmarkers = cuda")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("ASRKIT", "PYTEST"))}
    environment |= dict.fromkeys([*variables, "PYTEST_DISABLE_PLUGIN_AUTOLOAD"], "1")
    command = "-m", "pytest", "-q", "--continue-on-collection-errors"
    with ForkedPython(command, environment, tmp_path) as process:
        output, _ = process.communicate()
    assert output.splitlines()[-1].startswith(f"{outcome} in "), output


def test_only_the_cuda_image_has_k2_and_in_the_build_that_doctor_names(command_for):
    cpu, cuda = ((ROOT / f"docker/{kind}.Dockerfile").read_text() for kind in ("cpu", "cuda"))
    assert not re.search(r"^[^#\n].*k2", cpu, re.MULTILINE | re.IGNORECASE)
    given = dict(re.findall(r"^ARG (\w+)=(.*)", cuda, re.MULTILINE))
    assert f"k2=={given['K2']}+" in command_for(given["TORCH"], given["CUDA"])
