import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.recipes.harness")


@pytest.fixture(autouse=True)
def plain_logging():
    """The command takes over the package's logger, which would hide messages from `caplog`."""
    logger = logging.getLogger("asrkit")
    logger.handlers, logger.propagate = [], True
    logger.setLevel(logging.NOTSET)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["ASRKIT_CACHE"] = str(tmp_path_factory.mktemp("cache"))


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
    """The AN4 recipe's folder, up to tri3. ASRKIT_TEST_RUN names a finished one, to save time."""
    if finished := os.environ.get("ASRKIT_TEST_RUN"):
        return Path(finished)
    root, out = request.getfixturevalue("an4_root"), tmp_path_factory.mktemp("an4")
    command = [sys.executable, "-m", "asrkit", "run", "recipe=an4", f"corpus.root={root}"]
    subprocess.run([*command, f"out={out}", "until=tri3"], check=True)
    return out


@pytest.fixture(scope="session")
def tiny_corpus(tmp_path_factory):
    """Six synthetic voices to train on, and f2 and m3 to test, six utterances each. Read only."""
    from asrkit.data.synthetic import synthesise_corpus

    root = tmp_path_factory.mktemp("tiny") / "corpus"
    synthesise_corpus(root, train_voices=6, test_voices=2, utterances_per_voice=6)
    return root


@pytest.fixture(scope="session")
def tiny_run(tiny_corpus):
    """The folder of a finished run of all four stages on `tiny_corpus`. Read only."""
    from tests.recipes.harness import run_tiny

    out = tiny_corpus.with_name("run")
    run_tiny(tiny_corpus, out, "jobs=1").succeeded()
    return out


@pytest.fixture(scope="session")
def adapting_run(tiny_corpus, tiny_run):
    """The same, with a further stage for each kind of adaptation. Read only."""
    from tests.recipes.harness import adapting_command, asrkit

    out = shutil.copytree(tiny_run, tiny_run.with_name("adapting"))
    asrkit(*adapting_command(tiny_corpus, out, "jobs=1")).succeeded()
    return out


@pytest.fixture(scope="session")
def sgmm_run(tiny_corpus, tiny_run):
    """The same, with SGMMs and discriminative training. Read only."""
    from tests.recipes.harness import asrkit, sgmm_command

    out = shutil.copytree(tiny_run, tiny_run.with_name("sgmm"))
    asrkit(*sgmm_command(tiny_corpus, out, "jobs=1")).succeeded()
    return out


@pytest.fixture(scope="session")
def network_run(tiny_corpus, tiny_run):
    """The same, with networks and a combination. Read only."""
    from tests.recipes.harness import asrkit, network_command

    out = shutil.copytree(tiny_run, tiny_run.with_name("networks"))
    asrkit(*network_command(tiny_corpus, out, "jobs=1")).succeeded()
    return out


@pytest.fixture
def corpus_copy(tiny_corpus, tmp_path):
    return shutil.copytree(tiny_corpus, tmp_path / "corpus")


@pytest.fixture
def run_copy(tiny_run, tmp_path):
    return shutil.copytree(tiny_run, tmp_path / "run")


@pytest.fixture
def model_copy(tiny_run, tmp_path):
    return shutil.copytree(tiny_run / "tri3/model", tmp_path / "model")
