import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def corpora():
    """Real corpora. Where the variable is set they must be there: CI may not skip them."""
    folder = os.environ.get("ASRKIT_TEST_DATA")
    if not folder:
        pytest.skip("set ASRKIT_TEST_DATA to a folder that holds corpora/an4")
    path = Path(folder).resolve() / "corpora"
    assert path.is_dir(), f"ASRKIT_TEST_DATA is set, but {path} does not exist"
    return path


@pytest.fixture(scope="session")
def an4_root(corpora):
    return corpora / "an4"
