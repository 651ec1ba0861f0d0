"""Jobs through the real submitit, on this machine and on a Slurm made of shell scripts."""

import os
import shutil
import signal
import sys
import time
from contextlib import suppress
from functools import partial
from types import SimpleNamespace

import pytest

from asrkit.errors import AsrkitError
from asrkit.pipeline import slurm
from asrkit.pipeline.launcher import LauncherConfig, submit
from asrkit.pipeline.recipes import compose_recipe, to_dataclass
from asrkit.recipe.config import LITERAL_KEYS, register_schemas

# It runs the script in the background as job 7, whose one task logs where srun is told to.
SBATCH = 'cp "$1" job.sh; SLURM_JOB_ID=7 bash job.sh >/dev/null 2>&1 & echo Submitted batch job 7'
SRUN = 'shift 5; "$@" 2>>logs/7_0_log.err; touch ended'
SQUEUE = "[ -e ended ] && echo FAILED || echo RUNNING"
FORGOTTEN = "echo 'slurm_load_jobs error: Invalid job id specified' >&2; exit 1"

# Locks a mutex twice. No signal ends that wait, and the GIL is held throughout.
STUCK = """
import ctypes, os
mutex, lock = ctypes.create_string_buffer(64), ctypes.PyDLL(None).pthread_mutex_lock
lock(mutex)
open("stuck", "w").write(f"{os.getpid()} {os.environ['TASK']}")
lock(mutex)
"""


def variable(name):
    return partial(eval, f"__import__('os').environ.get({name!r})", {})


def settings(*overrides, recipe="demo"):
    register_schemas()
    config = to_dataclass(compose_recipe([f"recipe={recipe}", "out=o", *overrides], LITERAL_KEYS))
    config.validate()
    return config


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Writes shell scripts into a folder that leads the PATH, and is the working folder."""

    def write(**scripts):
        for name, text in scripts.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
            (tmp_path / name).chmod(0o755)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    write(sbatch=SBATCH, srun=SRUN, squeue=SQUEUE, sacct="exit 1")
    return write


@pytest.fixture
def fast_clock(monkeypatch):
    """The wait for a job passes in no time."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(slurm, "time", clock)


def test_a_local_job_gets_the_gpus_that_the_user_has(tmp_path, monkeypatch):
    cases = [("2,3", 2, "2,3"), ("GPU-a,GPU-b", 1, "GPU-a"), ("2,3", 0, "2,3"), (None, 0, None)]
    waits = []
    for given, count, _ in cases:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", given or "")
        if given is None:
            monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
        config = LauncherConfig("local", gpus_per_node=count, ranks_per_node=1)
        waits.append(submit(variable("CUDA_VISIBLE_DEVICES"), config, tmp_path))
    assert [wait() for wait in waits] == [seen for *_, seen in cases]


def test_a_local_job_may_not_ask_for_more(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,3")
    with pytest.raises(AsrkitError, match='CUDA_VISIBLE_DEVICES is "2,3"'):
        settings("launcher=local", "launcher.gpus_per_node=3", "device=cuda")


@pytest.mark.parametrize(
    "asked",
    [
        {"gpus_per_node": 1},
        {"sbatch": ["gres=tmp:10G,gpu:a100:2"]},
        {"sbatch": ["--gres gpu"]},
        {"sbatch": ["gres=shard:1"]},
        {"sbatch": ["gpus=10"]},
        {"sbatch": ["qos=long", "--gpus-per-task=1"]},
        {"sbatch": ["gpus_per_socket=1"]},
        {"sbatch": ["tres-per-task=cpu=4,gres/gpu=1"]},
        {"setup": ["#SBATCH --requeue -G 2"]},
    ],
    ids=str,
)
def test_gpus_need_the_device(asked):
    config = LauncherConfig("slurm", **asked)
    config.validate("cuda")
    with pytest.raises(AsrkitError, match="Add device=cuda"):
        config.validate("cpu")


@pytest.mark.parametrize("option", ["gres=gpu:0", "gres=tmp:1", "constraint=gpu", "exclusive=user"])
def test_the_device_needs_gpus(option):
    config = LauncherConfig("slurm", sbatch=[option])
    config.validate("cpu")
    with pytest.raises(AsrkitError, match="asks Slurm for no GPU"):
        config.validate("cuda:0")


def test_gpus_may_come_with_whole_nodes_or_from_the_environment(monkeypatch):
    with pytest.raises(AsrkitError, match="asks Slurm for no GPU"):
        settings("launcher=slurm", "device=cuda")
    for device in ("cpu", "cuda"):
        LauncherConfig("slurm", sbatch=["exclusive"]).validate(device)
    monkeypatch.setenv("SBATCH_GRES", "gpu:1")
    for device in ("cpu", "cuda"):
        LauncherConfig("slurm").validate(device)


def test_the_shells_variables_are_left_to_it(tmp_path, monkeypatch):
    monkeypatch.setenv("WHO", "me")
    shell = "cd ${TMPDIR:-/tmp}/${SLURM_JOB_ID}_${tmp} ${A%%.*} ${#B}"
    line = shell + r" \${C} ${out} ${oc.env:WHO} ${..nodes} ${launcher.minutes}"
    recipe = tmp_path / "mine.yaml"
    recipe.write_text(f"defaults: [demo, _self_]\nlauncher:\n  setup: ['{line}']")
    expected = shell + " ${C} o me 1 1440"
    assert settings(recipe=recipe).launcher.setup == [expected]
    typed = settings(f"launcher.setup=['{line}','${{A:=b}}',echo ${{D}}]")
    assert typed.launcher.setup == [expected, "${A:=b}", "echo ${D}"]


def test_the_shells_variables_reach_the_job(commands, tmp_path, monkeypatch):
    monkeypatch.setenv("PROJECT", "speech")
    config = settings(
        "launcher=slurm",
        "launcher.setup=['export SCRATCH=/scratch/${SLURM_JOB_ID}']",
        "launcher.sbatch=['comment=${PROJECT}','output=${SLURM_JOB_ID}.out']",
        "launcher.account=${PROJECT}",
    )
    assert submit(variable("SCRATCH"), config.launcher, tmp_path / "logs")() == "/scratch/7"
    expected = {f"#SBATCH --{o}" for o in ("comment=speech", "account=speech", "output=%j.out")}
    assert expected <= set((tmp_path / "job.sh").read_text().splitlines())


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("setsid"), reason="needs Linux")
def test_a_job_is_requeued_while_its_work_waits_in_c(commands, tmp_path):
    task = 'setsid sh -c \'export TASK=$$; exec "$@"\' task "$@"'
    commands(srun=SRUN.replace('"$@"', task), scontrol='echo "$@" >>requeued')
    submit(partial(exec, STUCK, {}), LauncherConfig("slurm"), tmp_path / "logs")
    until(lambda: (tmp_path / "stuck").exists() and (tmp_path / "stuck").read_text())
    worker, group = map(int, (tmp_path / "stuck").read_text().split())
    try:
        os.killpg(group, signal.SIGUSR2)
        until((tmp_path / "ended").exists)
        assert (tmp_path / "requeued").read_text() == "requeue 7\n"
        with pytest.raises(ProcessLookupError):
            os.kill(worker, 0)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(group, signal.SIGKILL)


def test_a_fault_in_a_job_is_shown(commands, tmp_path):
    wait = submit(partial(divmod, 1, 0), LauncherConfig("slurm"), tmp_path / "logs")
    until((tmp_path / "ended").exists)
    with pytest.raises(AsrkitError, match="ZeroDivisionError"):
        wait()


@pytest.mark.timeout(60)
@pytest.mark.parametrize(
    ("scripts", "message"),
    [
        ({"squeue": "echo OUT_OF_MEMORY"}, r"did not finish \(OUT_OF_MEMORY\)"),
        ({"squeue": FORGOTTEN}, "did not finish"),
        ({"squeue": "exit 1", "sacct": "echo CANCELLED by 1000"}, r"\(CANCELLED\)"),
        ({"squeue": "exit 1"}, "neither squeue nor sacct"),
    ],
)
def test_the_wait_for_a_dead_job_ends(commands, fast_clock, tmp_path, scripts, message):
    commands(sbatch="echo job 7", **scripts)
    with pytest.raises(AsrkitError, match=message):
        submit(print, LauncherConfig("slurm"), tmp_path / "logs")()


def test_a_job_that_may_yet_run_is_waited_for(commands, fast_clock, tmp_path):
    states = "SUSPENDED SUSPENDED PREEMPTED REQUEUE_HOLD CONFIGURING NODE_FAIL PENDING RUNNING"
    (tmp_path / "states").write_text("\n".join(states.split()) + "\n")
    run_at_last = "[ -s states ] || SLURM_JOB_ID=7 bash job.sh >/dev/null 2>&1"
    commands(
        sbatch='cp "$1" job.sh; echo job 7',
        squeue=f"head -1 states; tail -n +2 states >rest; mv rest states; {run_at_last}",
        sacct="printf 'JobID|State|NodeList\\n7|SUSPENDED|n1\\n'",
    )
    assert submit(partial(abs, -3), LauncherConfig("slurm"), tmp_path / "logs")() == 3
