import os
import subprocess
import sys

import pytest
from llvmlite.binding import get_host_cpu_name

CALLERS = """
from asrkit.kernels.jit import c_function, kernel
from asrkit.probe_inner import inner

def plain():
    return inner()

print(kernel(lambda: inner())(), c_function(plain, "int64()").ctypes())
"""
INNER = """
import os
from asrkit.kernels.jit import kernel

VALUE = {}

@kernel
def inner():
    return VALUE
"""


def test_cached_code_follows_the_kernels_that_it_calls_and_the_processor_asked_for(tmp_path):
    (tmp_path / "probe_callers.py").write_text(CALLERS)
    program = "import sys, asrkit; asrkit.__path__.append(sys.argv[1]); import asrkit.probe_callers"

    def run(**variables):
        command, own = [sys.executable, "-B", "-c", program, tmp_path], os.environ | variables
        return subprocess.run(command, env=own, capture_output=True, check=True).stdout.split()

    inner = tmp_path / "probe_inner.py"
    inner.write_text(INNER.format(1))
    assert run() == [b"1", b"1"]
    inner.write_text(INNER.format('int(os.environ["PROBE"])'))
    assert run(PROBE="2") == [b"2", b"2"]
    assert run(PROBE="3") == [b"2", b"2"]  # so the cache is in use
    assert run(PROBE="4", NUMBA_CPU_NAME=get_host_cpu_name()) == [b"4", b"4"]


PROBE = """
import logging, os, sys
from asrkit.kernels import jit

logging.basicConfig(level="INFO")
jit._PROGRESS_SECONDS = 0
VALUE = int(os.environ.get("PROBE", 7))

def value():
    return VALUE

print(jit.kernel(value)())
"""


@pytest.fixture
def probe(tmp_path):
    """Runs a kernel of the package in a new process, after any statements given."""
    (tmp_path / "probe.py").write_text(PROBE)
    program = "import sys, asrkit; asrkit.__path__.append(sys.argv[1]); {}; import asrkit.probe"

    def run(first="pass", **variables):
        command = [sys.executable, "-B", "-c", program.format(first), tmp_path]
        own = os.environ | {"NUMBA_CACHE_DIR": ""} | variables
        result = subprocess.run(command, env=own, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return int(result.stdout), result.stderr

    return run


def test_compiling_is_announced_and_a_damaged_cache_heals(probe, tmp_path):
    _, messages = probe()
    assert "compiling kernels for this machine" in messages and "1 done" in messages
    [code], [index] = (tmp_path.glob(f"__pycache__/*.{suffix}") for suffix in ("nbc", "nbi"))
    content = code.read_bytes()
    code.write_bytes(content[:500] + bytes(500) + content[1000:])  # still a sound pickle
    assert probe(PROBE="8")[0] == 8
    index.write_bytes(index.read_bytes()[:40])
    assert probe(PROBE="9")[0] == 9
    assert probe() == (9, "")


def test_a_full_cache_leaves_no_older_code_in_use(probe, tmp_path):
    probe()
    (tmp_path / "probe.py").write_text(PROBE.replace("7", "10"))
    room_for_the_index = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (3000, 3000))"
    assert probe(room_for_the_index)[0] == probe()[0] == 10


def test_kernels_run_with_nowhere_to_keep_them(probe, tmp_path):
    (file := tmp_path / "__pycache__").touch()
    value, messages = probe(HOME=str(file), XDG_CACHE_HOME=str(file))
    assert value == 7 and "NUMBA_CACHE_DIR" in messages
