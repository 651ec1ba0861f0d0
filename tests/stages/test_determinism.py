"""Kills, threads and the layout of the data in memory leave the results as they are."""

import signal
from pathlib import Path

import pytest

from asrkit.recipe.prepare import features
from asrkit.speech import store as feature_store
from asrkit.training import shards as shard
from asrkit.training import stages as trained
from tests.forking import ForkedPython
from tests.recipes.harness import STAGES, history, products, run_tiny, tiny_command


def kill_during(step, count, arguments):
    with ForkedPython([Path(__file__).with_name("pausing.py"), step, count, *arguments]) as process:
        line = process.stdout.readline()
        process.kill()
        assert (line, process.wait()) == ("paused\n", -signal.SIGKILL), process.communicate()[1]


@pytest.mark.parametrize(
    ("step", "count"),
    [
        ("features train", 20),
        ("mono", 3),
        ("tri1", 1),
        ("tri2", 2),
        ("tri3", 1),
        ("tri3", 3),
        ("tri3 decode test", 5),
    ],
)
def test_a_killed_run_goes_on_to_the_same_results(step, count, tiny_corpus, tiny_run, tmp_path):
    kill_during(step, count, tiny_command(tiny_corpus, tmp_path))
    [partial] = tmp_path.glob(".cache/*.partial")
    assert (partial / "checkpoint.safetensors").exists() == (step in STAGES)
    outcome = run_tiny(tiny_corpus, tmp_path).succeeded()
    assert outcome.messages.split(": done in")[0].splitlines()[-1] == step
    assert (f"{step}: resuming after iteration {count}\n" in outcome.messages) == (step in STAGES)
    assert products(tmp_path) == products(tiny_run)
    assert not partial.exists()


def test_a_damaged_checkpoint_starts_the_stage_again(tiny_corpus, tiny_run, tmp_path):
    kill_during("tri1", 2, tiny_command(tiny_corpus, tmp_path))
    [path] = tmp_path.glob(".cache/*.partial/checkpoint.safetensors")
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 2].ljust(len(content), b"\0"))
    assert "tri1: its checkpoint is damaged" in run_tiny(tiny_corpus, tmp_path).succeeded().messages
    assert products(tmp_path) == products(tiny_run)


def test_jobs_change_nothing(tiny_corpus, tiny_run, tmp_path):
    run_tiny(tiny_corpus, tmp_path, "jobs=3").succeeded()
    assert products(tmp_path) == products(tiny_run)


def test_the_seed_does_change_the_model(tiny_corpus, tiny_run, run_copy):
    run_tiny(tiny_corpus, run_copy, "seed=1", "until=mono").succeeded()
    name = "mono/model/parameters.safetensors"
    assert products(run_copy)[name] != products(tiny_run)[name]


def test_the_batches_of_features_and_decoding_change_no_words(
    tiny_corpus, tiny_run, tmp_path, monkeypatch
):
    monkeypatch.setattr(features, "_TASK_SECONDS", 5)
    monkeypatch.setattr(feature_store, "batch_frames", lambda device: 1)
    run_tiny(tiny_corpus, tmp_path).succeeded()
    name = "tri3/decode/test/hyp.txt"
    assert products(tmp_path)[name] == products(tiny_run)[name]


@pytest.fixture
def run_in_shards(tiny_corpus, monkeypatch):
    def run(out, resident_frames, *overrides):
        counts = []

        def counted(*arguments):
            shards, skipped = shard.make_shards(*arguments)
            counts.append(len(shards))
            return shards, skipped

        monkeypatch.setattr(trained, "make_shards", counted)
        monkeypatch.setattr(shard, "SHARD_FRAMES", 4000)
        monkeypatch.setattr(shard, "RESIDENT_FRAMES", resident_frames)
        run_tiny(tiny_corpus, out, *overrides).succeeded()
        assert min(counts) >= 3

    return run


@pytest.mark.parametrize("name", STAGES)
def test_several_shards_give_the_statistics_of_one(name, run_in_shards, tiny_run, run_copy):
    """One stage at a time, from the same source, so that rounding has no time to build up."""
    [record] = run_copy.glob(f".cache/{name}-{'?' * 20}/step.json")
    record.unlink()
    run_in_shards(run_copy, 5000, f"until={name}")
    for several, one in zip(history(run_copy, name)[:2], history(tiny_run, name), strict=False):
        for key in {"log_likelihood", "gain", "gaussians", "mllt_gain", "fmllr_gain"} & set(one):
            assert several[key] == pytest.approx(one[key], abs=2e-3), key


def test_keeping_shards_in_memory_changes_nothing(run_in_shards, tmp_path):
    run_in_shards(tmp_path / "all", 10**9)
    run_in_shards(tmp_path / "none", 0)
    assert products(tmp_path / "all") == products(tmp_path / "none")
