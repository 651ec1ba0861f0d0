import pytest

from tests.ranks.cluster import run_on_ranks
from tests.recipes.harness import STAGES, history, run_tiny, tiny_command
from tests.recipes.test_covariances import EVERY_KIND


def test_two_ranks_train_every_kind_of_covariance_as_one_does(tiny_corpus, tmp_path):
    one, two = tmp_path / "one", tmp_path / "two"
    settings = ["jobs=1", *EVERY_KIND, *(f"stages.{s}.decode.enabled=false" for s in STAGES)]
    run_tiny(tiny_corpus, one, *settings).succeeded()
    run_on_ranks(2, "-m", "asrkit", *tiny_command(tiny_corpus, two, *settings))
    for stage in STAGES:
        for found, expected in zip(history(two, stage), history(one, stage), strict=True):
            for figure in "log_likelihood", "gain":
                assert found[figure] == pytest.approx(expected[figure], rel=1e-4, abs=1e-4)
