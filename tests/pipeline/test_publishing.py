from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from asrkit.errors import AsrkitError
from asrkit.pipeline.publishing import publish


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


def test_old_files_go_and_the_users_stay(tmp_path):
    folder, source = tmp_path / "model", tmp_path / "source"
    source.write_bytes(b"new")
    publish(folder, {"a": b"old", "b": b"old"})
    (folder / "notes").write_bytes(b"mine")
    publish(folder, {"a": source})
    assert contents(folder) == {"a": b"new", "notes": b"mine"}
    assert {path.name for path in tmp_path.iterdir()} == {"model", "source"}


def test_an_unchanged_folder_is_not_rewritten(tmp_path):
    publish(tmp_path / "model", {"a": b"1"})
    (tmp_path / "link").hardlink_to(tmp_path / "model/a")
    publish(tmp_path / "model", {"a": b"1"})
    assert (tmp_path / "link").samefile(tmp_path / "model/a")


@pytest.mark.parametrize("name", ["a", ".contents.json"])
def test_a_damaged_file_is_restored(name, tmp_path):
    folder = tmp_path / "model"
    publish(folder, {"a": b"1"})
    (folder / "notes").write_bytes(b"mine")
    sound = (folder / name).read_bytes()
    (folder / name).write_bytes(b"?")
    publish(folder, {"a": b"1"})
    assert (folder / name).read_bytes() == sound
    assert contents(folder) == {"a": b"1", "notes": b"mine"}


def test_a_foreign_folder_is_refused_and_left_alone(tmp_path):
    (tmp_path / "a").write_bytes(b"mine")
    with pytest.raises(AsrkitError, match="not written by asrkit"):
        publish(tmp_path, {"a": b"1"})
    assert contents(tmp_path) == {"a": b"mine"}


@pytest.mark.parametrize("fatal", range(3))
def test_a_replacement_that_stops_at_any_rename_loses_nothing(fatal, tmp_path, monkeypatch):
    folder, rename, calls = tmp_path / "model", Path.rename, count()
    publish(folder, {"a": b"old", "b": b"old"})
    (folder / "notes").write_bytes(b"mine")

    def dying_rename(path, target):
        if next(calls) == fatal:
            raise KeyboardInterrupt
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", dying_rename)
    with suppress(KeyboardInterrupt):
        publish(folder, {"a": b"new"})
        pytest.fail("it was not interrupted")
    assert not {b"old", b"new"} <= set(contents(folder).values())
    publish(folder, {"a": b"new"})
    assert contents(folder) == {"a": b"new", "notes": b"mine"}
