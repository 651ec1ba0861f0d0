import os
import subprocess
import sys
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


@pytest.fixture(scope="session")
def an4_run(request, tmp_path_factory):
    """The folder of the whole AN4 recipe. ASRKIT_TEST_RUN names a finished one, to save time."""
    if finished := os.environ.get("ASRKIT_TEST_RUN"):
        return Path(finished)
    root, out = request.getfixturevalue("an4_root"), tmp_path_factory.mktemp("an4")
    command = [sys.executable, "-m", "asrkit", "run", "recipe=an4", f"corpus.root={root}"]
    subprocess.run([*command, f"out={out}"], check=True)
    return out
