import logging
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from asrkit.pipeline import digests
from asrkit.pipeline.cache import Cache
from asrkit.pipeline.digests import FileDigests


class Work:
    def __init__(self):
        self.checkpoints = []  # what each call found

    def __call__(self, workspace):
        self.checkpoints.append(workspace.load_checkpoint())
        (workspace.folder / "result").write_text("whole")


def interrupt(cache, inputs):
    def work(workspace):
        (workspace.folder / "half").write_text("written")
        workspace.save_checkpoint({"values": np.arange(100)}, {"iteration": 3})
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cache.step("step", 1, inputs, work)


def test_a_step_runs_once_for_each_version_and_inputs(tmp_path):
    work = Work()
    first = Cache(tmp_path).step("step", 1, {"a": 1, "b": 2}, work)
    assert Cache(tmp_path).step("step", 1, {"b": 2, "a": 1}, work) == first
    assert len(work.checkpoints) == 1
    others = [
        Cache(tmp_path).step("step", 2, {"a": 1, "b": 2}, work),
        Cache(tmp_path).step("step", 1, {"a": 1, "b": 3}, work),
    ]
    assert len(work.checkpoints) == 3
    assert {other.digest for other in others} == {first.digest}


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: (folder / "result").write_text("wrong"),
        lambda folder: (folder / "result").unlink(),
        lambda folder: (folder / "result").rename(folder / "other"),
        lambda folder: (folder.parent / "step.json").write_text(""),
        lambda folder: (folder.parent / "step.json").unlink(),
    ],
)
def test_a_damaged_entry_is_made_again(damage, tmp_path, caplog):
    damage(Cache(tmp_path).step("step", 1, {}, Work()).folder)
    folder = Cache(tmp_path).step("step", 1, {}, Work()).folder
    assert {path.name: path.read_text() for path in folder.iterdir()} == {"result": "whole"}
    assert "so it runs again" in caplog.text


def test_only_the_checkpoint_outlives_an_interruption(tmp_path):
    cache, work = Cache(tmp_path), Work()
    interrupt(cache, {})
    folder = cache.step("step", 1, {}, work).folder
    [(arrays, fields)] = work.checkpoints
    assert (arrays["values"].tolist(), fields) == (list(range(100)), {"iteration": 3})
    assert not (folder / "half").exists()
    assert not list(tmp_path.rglob("*checkpoint*"))


def test_a_checkpoint_is_not_used_for_other_inputs(tmp_path):
    cache, work = Cache(tmp_path), Work()
    interrupt(cache, {"a": 1})
    cache.step("step", 1, {"a": 2}, work)
    assert work.checkpoints == [None]


@pytest.mark.parametrize("tail", [b"", bytes(80)], ids=["truncated", "zeroed"])
def test_a_damaged_checkpoint_is_dropped(tail, tmp_path, caplog):
    cache, work = Cache(tmp_path), Work()
    interrupt(cache, {})
    [path] = tmp_path.glob("*/checkpoint.safetensors")
    path.write_bytes(path.read_bytes()[:-80] + tail)
    cache.step("step", 1, {}, work)
    assert work.checkpoints == [None]
    assert "checkpoint is damaged" in caplog.text


def test_a_second_run_waits_for_the_step_and_reuses_it(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    waiting, second, futures = threading.Event(), Work(), []
    handler = logging.Handler()
    handler.emit = lambda record: "waiting" in record.getMessage() and waiting.set()
    logging.getLogger("asrkit").addHandler(handler)

    with ThreadPoolExecutor(1) as pool:

        def first(workspace):
            futures.append(pool.submit(Cache(tmp_path).step, "step", 1, {}, second))
            assert waiting.wait(60)

        artifact = Cache(tmp_path).step("step", 1, {}, first)
    assert futures[0].result() == artifact
    assert second.checkpoints == []


def test_digests_follow_contents_and_not_names_or_times(tmp_path, monkeypatch):
    monkeypatch.setattr(digests, "_SETTLED_NANOSECONDS", -(10**12))
    memo, path, twin, newer = (tmp_path / name for name in ("memo", "a", "b", "c"))
    memo.write_text("damaged")
    for file, text in (path, "one"), (twin, "one"), (newer, "two"):
        file.write_text(text)
        os.utime(file, (1, 1))
    known = FileDigests(memo)
    before = known.of_files([path])
    assert known.of_files([twin]) == before
    known.save()
    newer.replace(path)
    assert FileDigests(memo).of_files([path]) != before


def test_a_passing_read_error_does_not_destroy_a_result(tmp_path, monkeypatch):
    def write(workspace):
        (workspace.folder / "model").write_text("trained")

    def fail(*_):
        raise OSError("stale file handle")

    artifact = Cache(tmp_path).step("train", 1, {}, write)
    monkeypatch.setattr(FileDigests, "_of_file", fail)
    with pytest.raises(OSError, match="stale"):
        Cache(tmp_path).step("train", 1, {}, write)
    assert (artifact.folder / "model").read_text() == "trained"
