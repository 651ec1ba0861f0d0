import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.recipes.harness import scores

CHECKOUT = Path(__file__).parents[2]
# `python -c` imports from the working folder first, which the assertion makes sure of.
RUN_UNPACKED = """
import os, sys, asrkit.cli.main as cli
assert cli.__file__.startswith(os.getcwd()), cli.__file__
sys.exit(cli.main())
"""


def test_a_wheel_holds_the_recipes_and_runs_one(tiny_corpus, tiny_run, tmp_path):
    pytest.importorskip("hatchling")
    build = [sys.executable, "-m", "hatchling", "build", "--target=wheel", "-d", tmp_path]
    subprocess.run(build, cwd=CHECKOUT, check=True)
    [wheel], site = tmp_path.glob("*.whl"), tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    sources = [*CHECKOUT.glob("configs/**/*.yaml"), *CHECKOUT.glob("recipes/*.yaml")]
    shipped = site / "asrkit/_hydra"
    assert {path.relative_to(shipped) for path in shipped.rglob("*.yaml")} == {
        path.relative_to(CHECKOUT) for path in sources
    }
    assert (site / "asrkit/py.typed").exists()
    for name in "NOTICE", "en-us.safetensors", "en-us-large.safetensors", "english-lm.sha256":
        assert (site / "asrkit/model/ready" / name).exists()

    for kernel in CHECKOUT.glob("asrkit/**/__pycache__/*.nb[ic]"):  # a minute's compiling
        copy = site / kernel.relative_to(CHECKOUT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(kernel, copy)
    out = tmp_path / "out"
    arguments = "run", "recipe=demo", f"corpus.root={tiny_corpus}", f"out={out}"
    subprocess.run([sys.executable, "-c", RUN_UNPACKED, *arguments], cwd=site, check=True)
    assert scores(out, "tri1")["wer"] < 15
