"""The settings that `recipe=auto` chooses, for corpora of any size."""

import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.pipeline.recipes import compose_recipe, keys_written_as, to_dataclass
from asrkit.recipe.config import AUTOMATIC, LITERAL_KEYS, register_schemas
from asrkit.recipe.sizing import Survey, choose_settings
from asrkit.recipe.tuning import choose_stage, choose_weighting
from asrkit.search.config import SearchConfig


def recipe(name, *overrides):
    register_schemas()
    composed = compose_recipe([f"recipe={name}", "out=o", *overrides], LITERAL_KEYS)
    config = to_dataclass(composed)
    config.automatic = keys_written_as(composed, AUTOMATIC)
    return config


@pytest.fixture(scope="module")
def auto():
    return recipe("auto")


def fit(config, hours, words=5000, speakers=20, rates=(16000,), has_dev=False):
    count = max(round(hours * 720), 1)
    seconds = np.linspace(1, 2, count)
    seconds *= 3600 * hours / seconds.sum()
    by_speaker = np.full(speakers, 3600 * hours / speakers)
    found = Survey(seconds, np.resize(rates, count), by_speaker, words)
    return choose_settings(config, found, has_dev, has_lexicon=True, has_lm=True)


@pytest.mark.parametrize(
    ("name", "hours", "words"),
    [("an4", 0.7, 100), ("mini_librispeech", 5, 7500), ("librispeech", 960, 89000)],
)
def test_the_corpus_of_a_shipped_recipe_gets_its_sizes(auto, name, hours, words):
    fitted, tuned = fit(auto, hours, words), recipe(name).stages["tri3"]
    assert fitted.until == "tri3" and fitted.stages["tri3"].subset.utterances is None
    assert fitted.stages["tri3"].tree.leaves == tuned.tree.leaves
    assert fitted.stages["tri3"].mixtures.gaussians == tuned.mixtures.gaussians


def test_every_amount_gets_valid_settings_that_grow_with_it(auto):
    amounts = np.geomspace(0.0005, 2000, 15)
    configs = [fit(auto, hours, speakers=1) for hours in amounts]
    for config, hours in zip(configs, amounts, strict=True):
        config.validate()
        assert config.corpus.held_out_share * hours < 1.01
        assert config.stages[config.until].decode.enabled
    sizes = [config.stages["tri3"].mixtures.gaussians for config in configs]
    assert sizes == sorted(sizes) and sizes[-1] > 100 * sizes[0]
    least, most = configs[0], configs[-1]
    assert (least.until, least.corpus.held_out_share) == ("mono", 0)
    subsets = [most.stages[name].subset.utterances for name in ("mono", "tri1", "tri2")]
    assert subsets == sorted(subsets) and not most.stages["mono"].decode.enabled


def test_speakers_who_say_little_are_not_adapted_to(auto):
    assert fit(auto, 1, speakers=720).until == "tri2"


def test_a_corpus_with_a_development_set_keeps_all_its_training_speech(auto):
    assert fit(auto, 1, has_dev=True).corpus.held_out_share == 0


@pytest.mark.parametrize(
    ("rates", "chosen"),
    [([8000], 8000), ([44100], 16000), ([8000, 48000], 8000), ([8000] + 30 * [16000], 16000)],
)
def test_the_sample_rate(auto, rates, chosen):
    assert fit(auto, 1, rates=rates).features.sample_rate == chosen


def test_a_given_value_is_kept_even_if_it_is_the_stand_in():
    config = recipe("auto", "features.sample_rate=16000", "stages.tri2.tree.leaves=2000")
    fitted = fit(config, 0.7, words=100, rates=[8000])
    assert fitted.features.sample_rate == 16000
    assert [fitted.stages[name].tree.leaves for name in ("tri1", "tri2")] == [300, 2000]


def test_a_setting_that_cannot_be_chosen_is_refused():
    with pytest.raises(AsrkitError, match=r"hmm\.states cannot be chosen"):
        fit(recipe("auto", "hmm.states=${auto:3}"), 1)


def test_weights_follow_the_valley_and_not_one_lucky_point():
    def choose(wer, words):
        grid = [(weight, penalty) for weight in range(5, 21) for penalty in (0, 0.5, 1)]
        sweep = [{"lm_weight": w, "word_penalty": p, "wer": wer(w, p)} for w, p in grid]
        chosen = choose_weighting(sweep, words, SearchConfig(lm_weight=14, word_penalty=0.5))
        return chosen.lm_weight, chosen.word_penalty

    assert choose(lambda w, p: 20 + (w - 9) ** 2 / 5 + p, 10_000) == (9, 0)
    assert choose(lambda w, p: 10 - ((w, p) == (19, 1)), 100) == (14, 0.5)


def test_an_earlier_stage_must_be_clearly_better():
    last = {"wer": 30, "wer_interval": [25, 35]}
    assert choose_stage({"mono": {"wer": 26}, "tri1": last}) == "tri1"
    assert choose_stage({"mono": {"wer": 24}, "tri1": last}) == "mono"
