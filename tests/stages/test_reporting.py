"""What a run leaves and says is never out of date, and never hides a weakness."""

import pytest

from tests.recipes.harness import append_line, read_json, run_tiny, scores


def listed(out):
    return list(read_json(out / "results.json")["stages"])


def test_stopping_early_keeps_later_stages_that_still_hold(tiny_corpus, run_copy):
    outcome = run_tiny(tiny_corpus, run_copy, "until=tri1").succeeded()
    assert listed(run_copy) == ["mono", "tri1", "tri2", "tri3"]
    assert "earlier run" not in outcome.messages


def test_a_new_model_outdates_its_hypotheses_and_the_later_stages(tiny_corpus, run_copy):
    outcome = run_tiny(tiny_corpus, run_copy, "until=mono", "seed=1", "decode.sets=[]").succeeded()
    assert listed(run_copy) == ["mono"]
    assert not (run_copy / "mono/decode/test").exists()
    assert "tri1, tri2, tri3 came from an earlier run" in outcome.messages
    assert (run_copy / "tri3/model/model.json").exists()


def test_a_stage_decodes_at_its_own_weight_or_not_at_all(tiny_corpus, run_copy):
    overrides = "stages.mono.decode.enabled=false", "stages.tri1.decode.lm_weight=11", "until=tri1"
    assert run_tiny(tiny_corpus, run_copy, *overrides).steps_run == {"tri1 decode test"}
    assert not (run_copy / "mono/model/graph.safetensors").exists()
    assert scores(run_copy, "tri1")["lm_weight"] == 11
    assert read_json(run_copy / "tri1/model/search.json")["lm_weight"] == 11


def test_phones_that_were_never_heard_are_named(corpus_copy, tmp_path):
    append_line(corpus_copy / "etc/synthetic.dic", "CLICK !X")
    outcome = run_tiny(corpus_copy, tmp_path / "out", "until=mono").succeeded()
    assert "never has the phones !X," in outcome.messages


@pytest.mark.parametrize("iterations", ["[0]", "[99]"])
def test_a_schedule_that_would_do_nothing_is_refused(iterations, tiny_corpus, tmp_path):
    key = "stages.tri2.mllt.at_iterations"
    run_tiny(tiny_corpus, tmp_path, f"{key}={iterations}").refused(key)


@pytest.mark.parametrize("override", ["device=mps", "search.lm_weight=1e-30"])
def test_settings_that_would_fail_later_are_refused_at_once(override, tiny_corpus, tmp_path):
    assert not run_tiny(tiny_corpus, tmp_path, override).refused().steps_run
