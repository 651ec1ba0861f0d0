"""These tests need the real k2. `make test-k2` has it, and does not let them skip."""

import os

import pytest
import torch

from asrkit.errors import AsrkitError
from asrkit.installation import load_k2


@pytest.fixture(scope="session")
def k2():
    try:
        return load_k2()
    except AsrkitError as error:
        reason = str(error)
    if os.environ.get("ASRKIT_REQUIRE_K2"):
        pytest.fail(f"ASRKIT_REQUIRE_K2 is set, but {reason}", pytrace=False)
    pytest.skip("needs k2: run `make test-k2`")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if not item.get_closest_marker("cuda") and not hasattr(report, "wasxfail"):
        _forbid_skip(report)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    """A module that skips as it is imported never gets as far as running a test."""
    report = yield
    _forbid_skip(report)
    return report


def _forbid_skip(report):
    if report.skipped and all(map(os.environ.get, ("ASRKIT_REQUIRE_K2", "ASRKIT_TEST_DATA"))):
        report.outcome = "failed"
        report.longrepr = f"with k2 and the corpora, only cuda tests may skip. {report.longrepr[2]}"
