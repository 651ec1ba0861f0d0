"""How processes find their places, meet, and share out the GPUs."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from asrkit.errors import AsrkitError
from asrkit.ranks import gpus
from asrkit.ranks.joining import joined
from asrkit.ranks.placement import Placement, find_placement
from asrkit.ranks.world import World, entered
from asrkit.training.nnet.loop import _seed_step
from tests.ranks.cluster import free_port, rank_environments, started
from tests.recipes.harness import asrkit

JOINER = [sys.executable, Path(__file__).with_name("joiner.py")]
BATCH_SCRIPT = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2", "SLURM_PROCID": "0", "SLURM_GTIDS": "0"}
BATCH_SCRIPT |= {"SLURM_LOCALID": "0", "SLURM_NODEID": "0"}


def srun_task(rank, **changes):
    """The variables of one of two tasks on a machine."""
    variables = {"STEP_ID": 0, "STEP_NUM_TASKS": 2, "STEP_TASKS_PER_NODE": 2, "GTIDS": "0,1"}
    variables |= {"STEP_NODELIST": "localhost", "PROCID": rank, "LOCALID": rank, **changes}
    return BATCH_SCRIPT | {f"SLURM_{name}": str(value) for name, value in variables.items()}


@pytest.fixture
def environment(monkeypatch):
    def set_all(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    return set_all


@pytest.fixture
def cuda(monkeypatch):
    """torch.cuda with `count` GPUs, as far as choosing and seeding one goes."""
    state = SimpleNamespace(count=2, current=0, seeded=[])

    def set_device(device):
        state.current = torch.device(device).index

    @contextmanager
    def using(device):
        before = state.current
        set_device(device)
        yield
        state.current = before

    monkeypatch.setattr(torch.version, "cuda", "12.8")
    monkeypatch.setattr(gpus, "find_device", torch.device)
    for name, stand_in in {
        "device_count": lambda: state.count,
        "set_device": set_device,
        "device": using,
        "manual_seed": lambda seed: state.seeded.append(state.current),
        "get_device_properties": lambda index: SimpleNamespace(uuid=f"GPU-{index}"),
    }.items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    return state


@pytest.mark.parametrize("arguments", [[], ["old-torch"]], ids=str)
def test_sruns_tasks_join_and_listen_only_on_the_loopback(arguments):
    port = {"MASTER_PORT": str(free_port())}
    with started([JOINER + arguments] * 2, [srun_task(rank) | port for rank in range(2)]) as tasks:
        outputs = [task.communicate(timeout=120) for task in tasks]
    for output, messages in outputs:
        assert output, messages
        report = json.loads(output)
        assert report["total"] == 3 and report["gloo"] in ("lo", "lo0")
        assert set(report["addresses"]) <= {"127.0.0.1", "::1"}
    assert json.loads(outputs[0][0])["addresses"], "the leader must have listened somewhere"


def test_tasks_with_different_commands_do_not_join():
    commands = [[*JOINER, f"seed={rank}"] for rank in range(2)]
    with started(commands, [srun_task(rank, JOB_ID=os.getpid()) for rank in range(2)]) as tasks:
        assert "WORLD_SIZE=1" in tasks[0].communicate(timeout=120)[1]


def test_a_task_finds_its_place_on_several_machines(environment):
    step = {"STEP_NUM_TASKS": 9, "STEP_TASKS_PER_NODE": "2(x3),3", "NODEID": 3, "GTIDS": "6,7,8"}
    step |= {"STEP_NODELIST": "r[1-2]gpu[07,09]-ib,big1", "LOCALID": 1, "CPUS_PER_TASK": 6}
    environment(srun_task(7, **step) | {"WORLD_SIZE": "9"})
    place = find_placement()
    assert place == Placement(7, 9, 1, 3, "r1gpu07-ib", place.port, by_srun=True, cores=6)
    environment({"SLURM_STEP_ID": "1"})
    assert find_placement().port != place.port


@pytest.mark.parametrize(
    "variables",
    [
        BATCH_SCRIPT,
        srun_task(0) | BATCH_SCRIPT,  # one that was submitted from a task, and has its variables
        srun_task(0, STEP_NUM_TASKS=1),
        srun_task(1) | {"WORLD_SIZE": "1"},
    ],
)
def test_a_process_that_is_alone_under_slurm(environment, variables):
    environment(variables)
    assert find_placement() == Placement()


def test_torchrun_goes_before_srun(environment):
    ranks = {"RANK": "5", "WORLD_SIZE": "8", "LOCAL_RANK": "1", "LOCAL_WORLD_SIZE": "4"}
    environment(srun_task(1) | ranks | {"MASTER_ADDR": "n1", "MASTER_PORT": "29500"})
    assert find_placement() == Placement(5, 8, 1, 4, "n1", 29500)


@pytest.mark.parametrize(("has_terminal", "size"), [(True, 1), (False, 2)])
def test_a_command_typed_in_sruns_shell_runs_alone(has_terminal, size):
    main, terminal = os.openpty()
    code = f"import os; os.open({os.ttyname(terminal)!r}, os.O_RDWR);" if has_terminal else ""
    code += "from asrkit.ranks.placement import find_placement; exit(find_placement().size)"
    variables = os.environ | srun_task(0, PTY_PORT=4000, TASK_PID=os.getpid())
    result = subprocess.run([sys.executable, "-c", code], env=variables, start_new_session=True)
    os.close(main)
    os.close(terminal)
    assert result.returncode == size


@pytest.mark.parametrize(
    ("arguments", "message"), [(["-m", "seed=0,1"], "sweep"), (["launcher=local"], "would submit")]
)
def test_tasks_start_no_runs_of_their_own(environment, tmp_path, arguments, message):
    environment(srun_task(0))
    asrkit("run", "recipe=demo", f"out={tmp_path}", *arguments).refused(message, "srun")


def test_gloos_failure_names_its_variable():
    variables = rank_environments(2, interface="absent0")
    with started([JOINER] * 2, variables) as ranks:
        messages = ranks[1].communicate(timeout=120)[1]
    assert "Set GLOO_SOCKET_IFNAME" in messages and "It is now absent0" in messages
    assert "Traceback" not in messages


@pytest.mark.parametrize(
    ("name", "visible", "expected"),
    [
        ("cuda", 4, [0, 1, 2, 3]),
        ("cuda", 1, [0, 0, 0, 0]),
        ("cuda", 2, [0, 1, 0, 1]),
        ("cuda:1", 2, [1, 1, 1, 1]),
    ],
)
def test_ranks_take_the_gpus_that_they_see(cuda, name, visible, expected):
    cuda.count = visible
    for rank, index in enumerate(expected):
        assert gpus.claim_device(name, Placement(rank, 4, rank, 4)).index == index == cuda.current


@pytest.mark.parametrize(
    ("other", "warning"),
    [
        (("here", "GPU-1", ["GPU-0", "GPU-1"]), None),
        (("there", "GPU-9", ["GPU-9"]), None),
        (("here", "GPU-0", ["GPU-0", "GPU-1"]), "the same GPU"),
        (("here", "GPU-9", ["GPU-9"]), "cannot see"),
    ],
)
def test_nccl_is_used_only_where_it_works(cuda, monkeypatch, caplog, other, warning):
    monkeypatch.setattr(gpus.socket, "gethostname", lambda: "here")
    monkeypatch.setattr(gpus, "all_sum", lambda own: [*own, gpus.GpuView(*other)])
    monkeypatch.setattr(gpus.dist, "new_group", lambda backend, timeout: backend)
    gpus.join_gpus(here := World(device=torch.device("cuda:0")), timedelta(minutes=1))
    assert here.device_group == (None if warning else "nccl")
    assert here.gpu_sharers == 1 + (warning == "the same GPU")
    assert warning in caplog.text if warning else not caplog.text


def test_a_slurm_job_without_a_gpu_is_told_how_to_get_one(cuda, environment):
    cuda.count = 0
    environment(BATCH_SCRIPT)
    with pytest.raises(AsrkitError, match="--gpus-per-node"), joined("cuda", 1):
        pass


def test_one_process_makes_its_gpu_the_current_one(cuda):
    with joined("cuda:1", 1):
        assert cuda.current == 1


def test_a_step_seeds_the_gpu_in_use(cuda):
    with entered(World(device=torch.device("cuda:1"))), torch.random.fork_rng(devices=[]):
        _seed_step([0])
    assert cuda.seeded == [1]
