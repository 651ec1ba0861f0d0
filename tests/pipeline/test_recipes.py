import pytest

from asrkit.errors import AsrkitError
from asrkit.pipeline.recipes import compose_recipe, recipe_names, to_dataclass
from asrkit.recipe.config import LITERAL_KEYS, register_schemas


def settings(recipe, *overrides):
    register_schemas()
    return to_dataclass(compose_recipe([f"recipe={recipe}", "out=o", *overrides], LITERAL_KEYS))


@pytest.mark.parametrize("name", recipe_names())
def test_shipped_recipes_are_valid(name):
    config = settings(name)
    config.validate()
    assert next(iter(config.stages)) == "mono"


@pytest.mark.parametrize(
    "text",
    ["a b", "é=1,2", "[x]", "(x){y}", "it's", "'tis", '"a" b', "a\\b\\", "a${b}", "007", "<unk>"],
)
def test_paths_and_words_are_taken_as_typed(text):
    config = settings("demo", f"corpus.root={text}", f"lang.unknown_word={text}")
    assert config.corpus.root == config.lang.unknown_word == text


def test_hydras_own_syntax_still_works_for_paths():
    config = settings("demo", "lm='a b'", "cache=${out}/c", "lexicon=null")
    assert (config.lm, config.cache, config.lexicon) == ("a b", "o/c", None)


def test_a_stage_can_be_added_and_removed_on_the_command_line():
    added = ["+stage@stages.more=sat", "stages.more.source=mono"]
    config = settings("demo", *added, "~stages.tri1")
    config.validate()
    assert list(config.stages) == ["mono", "more"]


@pytest.mark.parametrize(
    ("recipe", "stage", "gone"),
    [
        ("an4", "sgmm", "sgmm_mmi combine"),
        ("an4", "tri3", "tri3_mmi sgmm sgmm_mmi dnn dnn_smbr pnorm combine chain"),
        ("an4_classes", "tri3", "baseline classes unknown chain"),
    ],
)
def test_a_stage_that_is_left_out_takes_its_followers_along(recipe, stage, gone):
    config = settings(recipe, f"stages.{stage}=null")
    config.validate()
    assert settings(recipe).stages.keys() - config.stages.keys() == {stage, *gone.split()}


def test_a_gmm_stage_asks_for_another_source():
    with pytest.raises(AsrkitError, match=r"stages\.tri3\.source"):
        settings("an4", "stages.tri2=null").validate()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("mine", "", "no schema"),
        ("mine", "seed: 1", "no schema"),
        ("mine", "a: [", "line 1"),
        ("mine", "defaults: [nothing]", "Could not load 'nothing'"),
        ("mine", "defaults: [demo, _self_]\nserch: {beam: 1}", "serch"),
        ("mine", "defaults: [demo, _self_]\nstages: {tri1: {iteration: 2}}", "iteration"),
        ("demo", "defaults: [demo, _self_]", "rename the file"),
    ],
)
def test_a_faulty_recipe_file_is_named(name, text, message, tmp_path):
    path = tmp_path / f"{name}.yaml"
    path.write_text(text)
    with pytest.raises(AsrkitError, match=f"{name}.yaml: .*{message}"):
        settings(path)
