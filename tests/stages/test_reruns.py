"""What a second run does again, and what it does not."""

import shutil

import pytest
import soundfile

from tests.recipes.harness import (
    STAGES,
    audio_of,
    products,
    read_json,
    replace_text,
    run_tiny,
    said,
    scores,
    set_transcript,
)

DECODES = {f"{stage} decode test" for stage in STAGES}
GRAPHS = {f"{stage} graph" for stage in STAGES}
IMPORT = {"corpus", "features train", "features test"}


def steps_of(*stages):
    return {stage + step for stage in stages for step in ("", " graph", " decode test")}


def test_a_second_run_does_nothing(tiny_corpus, tiny_run, run_copy):
    assert run_tiny(tiny_corpus, run_copy, "jobs=2").succeeded().steps_run == set()
    assert read_json(run_copy / "results.json") == read_json(tiny_run / "results.json")
    assert products(run_copy) == products(tiny_run)


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("search.beam=12", DECODES),
        ("sweep.lm_weights=[9]", DECODES),
        ("stages.tri3.mixtures.gaussians=100", steps_of("tri3")),
        ("stages.tri2.mllt.at_iterations=[2]", steps_of("tri2", "tri3")),
        ("seed=1", steps_of(*STAGES)),
        ("hmm.self_loop_scale=0.2", steps_of(*STAGES)),
        ("features.cepstra=12", {"features train", "features test"} | steps_of(*STAGES)),
        ("lang.silence_probability=0.4", {"lexicon", "lm", "grammar", "LG"} | steps_of(*STAGES)),
        ("max_skipped=0.1", set()),
    ],
)
def test_a_setting_reruns_just_what_depends_on_it(override, expected, tiny_corpus, run_copy):
    assert run_tiny(tiny_corpus, run_copy, override).succeeded().steps_run == expected


def test_going_back_to_earlier_settings_restores_their_results(tiny_corpus, tiny_run, run_copy):
    run_tiny(tiny_corpus, run_copy, "search.lm_weight=9").succeeded()
    assert read_json(run_copy / "tri3/model/search.json")["lm_weight"] == 9
    assert run_tiny(tiny_corpus, run_copy).succeeded().steps_run == set()
    assert products(run_copy) == products(tiny_run)


def test_another_lm_retrains_nothing(tiny_corpus, run_copy, tmp_path):
    lm = shutil.copy(tiny_corpus / "etc/synthetic.lm", tmp_path / "other.lm")
    replace_text(lm, "SEVEN", "ELEVEN")
    outcome = run_tiny(tiny_corpus, run_copy, f"lm={lm}").succeeded()
    assert outcome.steps_run == {"lm", "grammar", "LG"} | GRAPHS | DECODES
    assert "cannot be recognised: ELEVEN" in outcome.messages
    assert "SEVEN" in (run_copy / "tri3/decode/test/ref.txt").read_text()
    assert "SEVEN" not in (run_copy / "tri3/decode/test/hyp.txt").read_text()


def test_until_stops_and_a_later_run_goes_on(tiny_corpus, tiny_run, tmp_path):
    run_tiny(tiny_corpus, tmp_path, "until=tri1").succeeded()
    assert list(read_json(tmp_path / "results.json")["stages"]) == ["mono", "tri1"]
    assert not (tmp_path / "tri2").exists()
    assert run_tiny(tiny_corpus, tmp_path).succeeded().steps_run == steps_of("tri2", "tri3")
    assert products(tmp_path) == products(tiny_run)


def test_a_moved_corpus_retrains_nothing(corpus_copy, run_copy):
    assert run_tiny(corpus_copy, run_copy).succeeded().steps_run <= IMPORT
    assert str(corpus_copy) in (run_copy / "data/train.cuts.jsonl").read_text()


def test_runs_share_a_cache(tiny_corpus, tiny_run, run_copy, tmp_path):
    outcome = run_tiny(tiny_corpus, tmp_path / "other", f"cache={run_copy / '.cache'}")
    assert outcome.succeeded().steps_run == set()
    shutil.rmtree(run_copy)
    assert products(tmp_path / "other") == products(tiny_run)


def change_audio(root, utterance):
    samples, rate = soundfile.read(audio_of(root, utterance))
    soundfile.write(audio_of(root, utterance), samples / 2, rate)


def change_text(root, utterance):
    set_transcript(root, utterance, said(root, "train").get(utterance, "") + " ONE")


@pytest.mark.parametrize("change", [change_audio, change_text])
@pytest.mark.parametrize(
    ("utterance", "expected"), [("linda-001", steps_of("mono")), ("f2-001", {"mono decode test"})]
)
def test_a_change_under_the_same_name_is_noticed(
    change, utterance, expected, corpus_copy, run_copy
):
    run_tiny(corpus_copy, run_copy, "until=mono").succeeded()
    change(corpus_copy, utterance)
    outcome = run_tiny(corpus_copy, run_copy, "until=mono").succeeded()
    assert outcome.steps_run - IMPORT == expected


def test_a_damaged_entry_is_retrained_alone(tiny_corpus, tiny_run, run_copy):
    [path] = run_copy.glob(".cache/tri1-*/output/model/parameters.safetensors")
    path.write_bytes(path.read_bytes()[:-8] + b"damaged!")
    (run_copy / "tri2/model/graph.safetensors").write_bytes(b"")
    shutil.rmtree(run_copy / "tri3")
    assert run_tiny(tiny_corpus, run_copy).succeeded().steps_run == {"tri1"}
    assert products(run_copy) == products(tiny_run)


def test_a_users_files_outlive_new_results(tiny_corpus, run_copy):
    notes = [run_copy / folder / "notes" for folder in ("mono/model", "mono/decode/test", "mono")]
    for path in notes:
        path.write_text("mine")
    run_tiny(tiny_corpus, run_copy, "until=mono", "search.lm_weight=9").succeeded()
    assert scores(run_copy, "mono")["lm_weight"] == 9
    assert [path.read_text() for path in notes] == ["mine"] * 3


@pytest.mark.parametrize("folder", ["data", "tri3/model", "tri3/log"])
def test_a_foreign_folder_is_refused_before_any_work(folder, tiny_corpus, tmp_path):
    (tmp_path / folder).mkdir(parents=True)
    (tmp_path / folder / "final.mdl").write_text("mine")
    outcome = run_tiny(tiny_corpus, tmp_path).refused(tmp_path / folder, "not written", "out=DIR")
    assert outcome.steps_run == set()
    assert (tmp_path / folder / "final.mdl").read_text() == "mine"
