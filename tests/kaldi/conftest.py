import os
import shutil
from functools import cache

import pytest
import torch

from asrkit.model.folder import load_model
from benchmarks.peers.process import NO_DECODERS, has_decoders, peer_process
from tests.oracles.kaldi.description import describe
from tests.oracles.kaldi.recipe import write_recipe


@pytest.fixture(scope="session")
def ports():
    """The process in which the ports of Kaldi run."""
    with peer_process() as process:
        if not process.submit(has_decoders).result():
            assert not os.environ.get("ASRKIT_TEST_DATA"), NO_DECODERS  # CI may not skip
            pytest.skip(NO_DECODERS)
        yield process


@pytest.fixture(scope="session")
def tiny_lm(tiny_corpus):
    [path] = tiny_corpus.glob("etc/*.lm")
    return path


@pytest.fixture(scope="session")
def system_of(tiny_run, tiny_lm):
    @cache
    def described(stage, has_positions=True):
        model = load_model(tiny_run / stage / "model", torch.device("cpu"))
        return describe(model, tiny_lm, has_positions)

    return described


@pytest.fixture(scope="session")
def written(ports, tmp_path_factory):
    def write(system, is_binary=True):
        root = tmp_path_factory.mktemp("recipe")
        ports.submit(write_recipe, system, root, is_binary).result()
        return root

    return write


@pytest.fixture(scope="session")
def sat_recipes(written, system_of):
    """A SAT system's recipe folder, by whether it is binary. Read only."""
    return {is_binary: written(system_of("tri3"), is_binary) for is_binary in (True, False)}


@pytest.fixture
def recipe(sat_recipes, tmp_path):
    return shutil.copytree(sat_recipes[True], tmp_path / "recipe")


@pytest.fixture
def text_recipe(sat_recipes, tmp_path):
    return shutil.copytree(sat_recipes[False], tmp_path / "text_recipe")
