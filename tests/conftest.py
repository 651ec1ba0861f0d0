import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock

from tests.speed import speed_up_process

pytest.register_assert_rewrite("tests.recipes.harness")


def pytest_configure():
    speed_up_process()


@pytest.fixture(autouse=True)
def plain_logging():
    """The command takes over the package's logger, which would hide messages from `caplog`."""
    logger = logging.getLogger("asrkit")
    logger.handlers, logger.propagate = [], True
    logger.setLevel(logging.NOTSET)
    logging.getLogger(
        "asrkit.kernels.jit"
    ).disabled = True  # or messages would depend on earlier tests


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
def once(tmp_path_factory):
    """Gives a read-only folder that `fill` makes, once for all the processes of a test run."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def folder(name, fill):
        path, done = shared / name, shared / f"{name}.done"
        with FileLock(shared / f"{name}.lock"):
            if not done.exists():
                shutil.rmtree(path, ignore_errors=True)
                fill(path)
                done.touch()
        return path

    return folder


@pytest.fixture(scope="session")
def an4_run(request, once):
    """The AN4 recipe's folder, up to tri3. ASRKIT_TEST_RUN names a finished one, to save time."""
    if finished := os.environ.get("ASRKIT_TEST_RUN"):
        return Path(finished)
    root = request.getfixturevalue("an4_root")
    command = [sys.executable, "-m", "asrkit", "run", "recipe=an4", f"corpus.root={root}"]
    return once(
        "an4", lambda out: subprocess.run([*command, f"out={out}", "until=tri3"], check=True)
    )


@pytest.fixture(scope="session")
def tiny_corpus(once):
    """Six synthetic voices to train on, and f2 and m3 to test, six utterances each.

    ASRKIT_TEST_CORPUS names a finished one, for a machine without eSpeak.
    """
    from benchmarks.gpu.kit import synthesise_tiny_corpus

    if finished := os.environ.get("ASRKIT_TEST_CORPUS"):
        return Path(finished)
    return once("corpus", synthesise_tiny_corpus)


@pytest.fixture(scope="session")
def tiny_run(tiny_corpus, once):
    """The folder of a finished run of all four stages on `tiny_corpus`."""
    from tests.recipes.harness import run_tiny

    return once("run", lambda out: run_tiny(tiny_corpus, out, "jobs=1").succeeded())


@pytest.fixture(scope="session")
def longer_run(tiny_corpus, tiny_run, once):
    """Gives the same with more stages, by the command of that name in the harness."""
    from tests.recipes import harness

    def fill(out):
        command = getattr(harness, f"{out.name}_command")
        harness.asrkit(*command(tiny_corpus, shutil.copytree(tiny_run, out), "jobs=1")).succeeded()

    return lambda name: once(name, fill)


@pytest.fixture(scope="session")
def adapting_run(longer_run):
    return longer_run("adapting")


@pytest.fixture(scope="session")
def sgmm_run(longer_run):
    return longer_run("sgmm")


@pytest.fixture(scope="session")
def network_run(longer_run):
    return longer_run("network")


@pytest.fixture(scope="session")
def random_encoder(once):
    from benchmarks.gpu.encoders import write_random_whisper

    return once("encoder", write_random_whisper)


@pytest.fixture(scope="session")
def encoder_run(tiny_corpus, tiny_run, random_encoder, once):
    from tests.encoder.runs import encoder_command
    from tests.recipes.harness import asrkit

    def fill(out):
        shutil.copytree(tiny_run, out)
        asrkit(*encoder_command(tiny_corpus, out, random_encoder, "report=true")).succeeded()

    return once("encoder-run", fill)


@pytest.fixture(scope="session")
def chain_run(tiny_corpus, tiny_run, once):
    from tests.chain.runs import chain_command
    from tests.recipes.harness import asrkit

    def fill(out):
        shutil.copytree(tiny_run, out)
        asrkit(*chain_command(tiny_corpus, out, "report=true")).succeeded()

    return once("chain-run", fill)


@pytest.fixture
def corpus_copy(tiny_corpus, tmp_path):
    return shutil.copytree(tiny_corpus, tmp_path / "corpus")


@pytest.fixture
def run_copy(tiny_run, tmp_path):
    return shutil.copytree(tiny_run, tmp_path / "run")


@pytest.fixture
def model_copy(tiny_run, tmp_path):
    return shutil.copytree(tiny_run / "tri3/model", tmp_path / "model")


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program and not os.environ.get("ASRKIT_TEST_DATA"):
        pytest.skip("needs chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)
