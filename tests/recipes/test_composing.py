"""The tests' shortcut through Hydra gives what users get."""

import pytest

from asrkit.recipe.api import read_settings
from tests.recipes import composing
from tests.recipes.harness import TINY


@pytest.mark.parametrize(
    "overrides",
    [
        ["features.cepstra=12", "features=plp", "stages.tri3=null", "search={beam:9}"],
        ["stages.more.source=tri1", "+stage@stages.more=sat", "~stages.tri3", "hmm={states:2}"],
    ],
)
def test_remembered_defaults_give_hydras_own_settings(overrides, monkeypatch):
    arguments = [f"recipe={TINY}", "out=o", *overrides]
    expected = read_settings(arguments)
    with composing.remembering_defaults():
        assert read_settings([*arguments, "seed=1"]).seed == 1
        monkeypatch.delattr(composing, "_compose_in_full")
        assert read_settings(arguments) == expected
