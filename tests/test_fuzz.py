"""The fuzzer must notice each kind of fault, and start from files that are read."""

import tracemalloc

import numpy as np
import pytest

from asrkit.errors import require
from benchmarks import fuzz
from benchmarks.fuzz_targets import TARGETS


@pytest.fixture(autouse=True)
def stop_tracing():
    yield
    tracemalloc.stop()


def spin(_):
    while True:
        pass


@pytest.mark.parametrize(
    ("check", "expected"),
    [
        (lambda _: {}["key"], "KeyError at test_fuzz.py"),
        (lambda _: np.float32(1e38) * np.float32(1e38), "RuntimeWarning"),
        (lambda _: np.empty(1 << 27, np.uint8), "over 64 MB"),
        (lambda _: require(np.empty(1 << 27, np.uint8) is None, "refused too late"), "over 64 MB"),
        (spin, "over 0.2 s"),
    ],
)
def test_faults_are_noticed(check, expected, tmp_path, monkeypatch):
    if check is spin:
        monkeypatch.setattr(fuzz, "MAX_CPU_SECONDS", 0.2)
    assert fuzz.fault_of(check, tmp_path)[0].startswith(expected)


def test_an_input_is_not_blamed_for_the_memory_of_earlier_ones(tmp_path):
    kept = []
    assert fuzz.fault_of(lambda _: kept.append(np.empty(1 << 27, np.uint8)), tmp_path)
    assert fuzz.fault_of(lambda _: None, tmp_path) is None


@pytest.mark.parametrize("reader", TARGETS)
def test_seeds_are_read_and_their_halves_do_no_harm(reader, tmp_path):
    target, path = TARGETS[reader], tmp_path / "input"
    for seed in target.seeds:
        path.write_bytes(seed)
        target.check(path)
        path.write_bytes(seed[: len(seed) // 2])
        assert fuzz.fault_of(target.check, path) is None
