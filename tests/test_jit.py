import os
import subprocess
import sys

from llvmlite.binding import get_host_cpu_name

CALLERS = """
from asrkit.jit import c_function, kernel
from asrkit.probe_inner import inner

def plain():
    return inner()

print(kernel(lambda: inner())(), c_function(plain, "int64()").ctypes())
"""
INNER = """
import os
from asrkit.jit import kernel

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
