"""Whole recipes on several ranks, and what happens when one of them is lost."""

import os
import shutil
import subprocess

import pytest

from asrkit.ranks.joining import LOST_RANK
from tests.ranks.cluster import asrkit_command, rank_environments, run_on_ranks, started, torchrun
from tests.recipes.harness import (
    STAGES,
    audio_of,
    history,
    products,
    run_tiny,
    said,
    scores,
    set_transcript,
    skipped,
    tiny_command,
)


@pytest.fixture(scope="module")
def two_rank_run(tiny_corpus, once):
    def fill(out):
        result = torchrun(2, "-m", "asrkit", *tiny_command(tiny_corpus, out, "jobs=1"))
        assert result.stdout.count("best WER") == result.stderr.count("tri3: done") == 1

    return once("two-ranks", fill)


def test_two_ranks_train_as_one_does(two_rank_run, tiny_run):
    [one], [two] = (run.glob(".cache/features-train-*/output") for run in (tiny_run, two_rank_run))
    assert (one / "values.f32").read_bytes() == (two / "values.f32").read_bytes()
    for name in STAGES:
        for found, expected in zip(
            history(two_rank_run, name), history(tiny_run, name), strict=True
        ):
            assert found["log_likelihood"] == pytest.approx(expected["log_likelihood"], rel=1e-6)
        hypotheses = f"{name}/decode/test/hyp.txt"
        assert products(two_rank_run)[hypotheses] == products(tiny_run)[hypotheses]


def test_sharded_decoding_gives_the_same_words(tiny_corpus, tiny_run, run_copy):
    for record in run_copy.glob(".cache/*decode*/step.json"):
        record.unlink()
    messages = run_on_ranks(3, "-m", "asrkit", *tiny_command(tiny_corpus, run_copy))  # one is idle
    assert "tri3 decode test: done" in messages
    assert products(run_copy) == products(tiny_run)


def test_bad_utterances_of_every_rank_are_listed(corpus_copy, tmp_path):
    first, *_, before_last, last = sorted(said(corpus_copy, "train"))
    audio_of(corpus_copy, first).write_text("not audio")
    set_transcript(corpus_copy, before_last, "ONE " * 200)
    set_transcript(corpus_copy, last, "UNHEARD")
    run_on_ranks(2, "-m", "asrkit", *tiny_command(corpus_copy, tmp_path / "out", "until=mono"))
    assert set(skipped(tmp_path / "out")) == {first, before_last, last}


def test_bad_input_stops_every_rank_and_is_told_once(tiny_corpus, tmp_path):
    command = asrkit_command(tiny_command(tiny_corpus, tmp_path, "lm=missing.arpa"))
    with started([command] * 2, rank_environments(2)) as ranks:
        messages = [rank.communicate(timeout=120)[1] for rank in ranks]
    assert [rank.returncode for rank in ranks] == [2, LOST_RANK]
    assert "error: missing.arpa" in messages[0]
    assert "error" not in messages[1]


@pytest.mark.parametrize("victim", [0, 1])
def test_a_dead_rank_stops_the_job_and_fewer_ranks_resume(victim, tiny_corpus, tmp_path):
    arguments = tiny_command(tiny_corpus, tmp_path)
    commands = [asrkit_command(arguments, ("tri3", 2) if r == victim else None) for r in range(2)]
    with started(commands, rank_environments(2)) as ranks:
        assert ranks[victim].stdout.readline() == "paused\n"
        ranks[victim].kill()
        survivor = ranks[1 - victim]
        messages = survivor.communicate(timeout=60)[1]
    assert survivor.returncode == LOST_RANK
    assert f"error: rank {victim} died" in messages
    assert "Traceback" not in messages
    outcome = run_tiny(tiny_corpus, tmp_path).succeeded()
    assert "tri3: resuming after iteration" in outcome.messages
    assert scores(tmp_path, "tri3")["wer"] < 30


@pytest.fixture
def two_nodes():
    """Two network namespaces, joined only by a virtual cable. Yields their command prefixes."""
    names = [f"asrkit-{os.getpid()}-{node}" for node in range(2)]

    def ip(line):
        return subprocess.run(["ip", *line.split()], capture_output=True).returncode == 0

    if not (shutil.which("ip") and ip(f"netns add {names[0]}")):
        pytest.skip("network namespaces need root and iproute2")
    try:
        assert ip(f"netns add {names[1]}")
        assert ip(f"link add wire netns {names[0]} type veth peer name wire netns {names[1]}")
        for node, name in enumerate(names):
            assert ip(f"-n {name} address add 10.77.0.{node + 1}/24 dev wire")
            assert ip(f"-n {name} link set wire up") and ip(f"-n {name} link set lo up")
        yield [["ip", "netns", "exec", name] for name in names]
    finally:
        for name in names:
            ip(f"netns delete {name}")


def test_a_node_that_vanishes_is_noticed_and_a_restart_gives_the_same_result(
    two_nodes, two_rank_run, tiny_corpus, tmp_path
):
    arguments = tiny_command(tiny_corpus, tmp_path, "jobs=1")
    first, second = two_nodes
    commands = first + asrkit_command(arguments), second + asrkit_command(arguments, ("tri2", 2))
    with started(commands, rank_environments(2, "10.77.0.1", "wire")) as nodes:
        assert nodes[1].stdout.readline() == "paused\n"
        # With its cable pulled first, no closed connection gives its death away.
        subprocess.run([*second, "ip", "link", "set", "wire", "down"], check=True)
        nodes[1].kill()
        assert "error: rank 1 died" in nodes[0].communicate(timeout=120)[1]
    subprocess.run([*second, "ip", "link", "set", "wire", "up"], check=True)
    commands = [node + asrkit_command(arguments) for node in two_nodes]
    with started(commands, rank_environments(2, "10.77.0.1", "wire")) as nodes:
        messages = [node.communicate(timeout=300)[1] for node in nodes]
    assert [node.returncode for node in nodes] == [0, 0], messages
    assert "tri2: resuming after iteration" in messages[0]
    assert products(tmp_path) == products(two_rank_run)
