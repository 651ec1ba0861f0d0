import errno
import os
import subprocess
import sys
import time

import pytest

from asrkit.errors import AsrkitError
from asrkit.io.user_cache import BOUNDS, in_user_cache, mark_used, trim

FILES = {
    "graphs": "LG-{:020x}/output/graph.safetensors",
    "models": "{:016x}/en-us/model.json",
    "lm": "{:x}.cached.safetensors",
    "g2p": "{:x}.cached.safetensors",
    "nodes": "0123456789abcdef0123/ab/{:038x}.safetensors",
    "commands": "ab/{:032x}.wav",
}


def fill(folder, days):
    """A file of 1000 bytes for each age, and an old one that is not an entry."""
    paths = [folder / FILES[folder.name].format(number) for number in range(len(days))]
    for path, age in zip([*paths, folder / "mine/model.json"], [*days, 99], strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(bytes(1000))
        for each in path, *path.parents[:2]:
            os.utime(each, (time.time() - age * 86400,) * 2)
    return paths


@pytest.mark.parametrize("name", BOUNDS)
@pytest.mark.parametrize("bound", [{"entries": 2}, {"gigabytes": 2.5e-6}])
def test_the_least_recently_used_entries_go_and_nothing_else(name, bound, tmp_path, monkeypatch):
    monkeypatch.setitem(BOUNDS, name, BOUNDS[name]._replace(**bound))
    paths = fill(folder := tmp_path / name, [9, 8, 3, 7])
    mark_used(min(folder.glob(BOUNDS[name].pattern)))
    trim(folder)
    assert [path.exists() for path in paths] == [True, False, True, False]
    assert (folder / "mine/model.json").exists()


def test_a_process_trims_as_it_ends_but_spares_what_others_may_be_using(tmp_path):
    paths = fill(tmp_path / "models", [0.1, 0.2, 0.3, 0.4, 0.5, 5])
    program = "from asrkit.io.user_cache import user_cache; user_cache('models')"
    own = os.environ | {"ASRKIT_CACHE": str(tmp_path)}
    subprocess.run([sys.executable, "-c", program], env=own, check=True)
    assert [path.exists() for path in paths] == [True] * 5 + [False]


def test_a_full_cache_gives_way_to_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ASRKIT_CACHE", str(tmp_path))

    def work(folder):
        if folder.is_relative_to(full):
            raise OSError(errno.ENOSPC, "No space left on device")
        return folder

    full = tmp_path
    assert in_user_cache("graphs", work).parent.is_dir()
    full = tmp_path.anchor
    with pytest.raises(AsrkitError, match=r"No space.*ASRKIT_CACHE"):
        in_user_cache("graphs", work)
