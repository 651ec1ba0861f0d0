"""The fuzzer must notice each kind of fault, and start from files that are read."""

import numpy as np
import pytest

from asrkit.errors import require
from benchmarks import fuzz
from benchmarks.fuzz_targets import TARGETS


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


@pytest.mark.parametrize("reader", TARGETS)
def test_seeds_are_read_and_their_halves_do_no_harm(reader, tmp_path):
    target, path = TARGETS[reader], tmp_path / "input"
    for seed in target.seeds:
        path.write_bytes(seed)
        target.check(path)
        path.write_bytes(seed[: len(seed) // 2])
        assert fuzz.fault_of(target.check, path) is None
