import os
import shlex

import pytest

from asrkit.errors import AsrkitError
from asrkit.pipeline.launcher import LauncherConfig, executor
from asrkit.pipeline.sweeps import expand_sweep
from tests.recipes.harness import history, products, run_tiny, scores


def test_sweeps_expand_choices_and_ranges_but_not_lists():
    arguments = ["out=a,b", "seed=range(2)", "decode.sets=[x,y]", "lm=ä/1.arpa,2.arpa"]
    variants = expand_sweep(arguments, ["out", "lm"])
    assert [variant.name for variant in variants] == [
        f"seed={seed},lm={lm}" for seed in range(2) for lm in ("ä_1.arpa", "2.arpa")
    ]
    assert variants[2].overrides == ["out=a,b", "seed=1", "decode.sets=[x,y]", "lm=ä/1.arpa"]


@pytest.mark.parametrize("argument", ["seed=1,1", "seed=range(5000)", "seed=interval(0,1)", "a=(("])
def test_a_bad_sweep_is_refused(argument):
    with pytest.raises(AsrkitError):
        expand_sweep([argument], [])


def test_a_sweep_shares_the_stages_that_its_runs_have_in_common(tiny_corpus, tmp_path):
    key = "stages.tri1.mixtures.gaussians"
    outcome = run_tiny(tiny_corpus, tmp_path, "-m", f"{key}=100,200", "until=tri1").succeeded()
    assert (outcome.messages.count("mono: done"), outcome.messages.count("tri1: done")) == (1, 2)
    small, large = (history(tmp_path / f"{key}={n}", "tri1")[-1]["gaussians"] for n in (100, 200))
    assert small < large


def test_a_failed_run_does_not_stop_a_sweep(tiny_corpus, tmp_path):
    outcome = run_tiny(tiny_corpus, tmp_path, "-m", "lm=missing,null", "until=mono")
    outcome.refused("lm=missing: missing")
    assert scores(tmp_path / "lm=null", "mono")["words"] > 0


def test_submitted_jobs_run_on_ranks_and_share_stages(tiny_corpus, tmp_path):
    launcher = "launcher=local", "launcher.ranks_per_node=2", "jobs=1", "until=mono"
    outcome = run_tiny(tiny_corpus, tmp_path, "-m", "search.beam=12,14", *launcher).succeeded()
    assert outcome.output.count("best WER") == 2
    logs = [path.read_text() for path in tmp_path.glob("*/.jobs/*_log.err")]
    assert len(logs) == 4
    assert ["".join(logs).count(f"mono{step}: done") for step in ("", " decode test")] == [1, 2]


def test_a_job_reports_bad_input_to_the_command(tiny_corpus, tmp_path):
    run_tiny(tiny_corpus, tmp_path, "launcher=local", "lm=missing.arpa").refused("missing.arpa")


def test_a_job_leaves_what_the_command_would(tiny_corpus, tiny_run, tmp_path):
    run_tiny(tiny_corpus, tmp_path, "launcher=local").succeeded()
    assert products(tmp_path) == products(tiny_run)


def test_slurm_is_asked_for_one_rank_for_each_gpu(tmp_path, monkeypatch):
    script = tmp_path / "submitted.sh"
    for name in ("sbatch", "srun"):
        (tmp_path / name).write_text(f'#!/bin/sh\ncp "$1" {shlex.quote(str(script))}\necho job 7\n')
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    config = LauncherConfig("slurm", nodes=2, gpus_per_node=4, memory_gb=64, partition="gpu")
    config.sbatch, config.setup = ["qos=long", "--exclusive"], ["module load cuda"]
    assert executor(config, tmp_path / "logs").submit(print).job_id == "7"
    lines = set(script.read_text().splitlines())
    options = "nodes=2 ntasks-per-node=4 gpus-per-node=4 mem=64G partition=gpu qos=long exclusive"
    assert {f"#SBATCH --{option}" for option in options.split()} | {"module load cuda"} <= lines


def test_without_slurm_the_way_out_is_named(tiny_corpus, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    run_tiny(tiny_corpus, tmp_path / "out", "launcher=slurm").refused("srun", "launcher=local")
