import os

import numpy as np
import pytest

from asrkit.io.user_cache import BOUNDS
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lm import arpa, cache
from asrkit.lm.arpa import read_arpa
from asrkit.lm.arpa_writer import write_arpa
from asrkit.lm.lookup import lm_table, read_lm_table
from tests.lm.models import table_of, trained


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MIN_CACHED_BYTES", 0)
    write_arpa(trained(["é", "b"], order=4), tmp_path / "lm.arpa")  # its top order is empty
    return tmp_path / "lm.arpa"


def test_a_file_is_parsed_once(path, monkeypatch):
    first = read_arpa(path)
    monkeypatch.delattr(arpa, "_ArpaReader")
    again = read_arpa(path)
    assert (again.counts, table_of(again)) == (first.counts, table_of(first))


def test_a_small_file_is_not_cached(path, cache_folder, monkeypatch):
    monkeypatch.setattr(cache, "MIN_CACHED_BYTES", path.stat().st_size + 1)
    read_arpa(path)
    assert not cache_folder.exists()


def test_a_change_that_keeps_the_size_and_time_is_seen(path):
    read_arpa(path)
    status = path.stat()
    path.write_bytes(path.read_bytes().replace(b"b", b"c"))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert "c" in read_arpa(path).vocabulary


def test_damage_anywhere_is_repaired(path, cache_folder):
    expected = table_of(read_arpa(path))
    (entry,) = cache_folder.iterdir()
    sound = entry.read_bytes()
    for place in range(0, len(sound), 37):
        for rest in (b"", bytes([sound[place] ^ 1]) + sound[place + 1 :]):
            entry.write_bytes(sound[:place] + rest)
            assert table_of(read_arpa(path)) == expected
    assert entry.read_bytes() == sound


def test_a_cache_that_cannot_be_written_is_no_error(path, monkeypatch):
    monkeypatch.setenv("ASRKIT_CACHE", str(path))
    assert read_arpa(path).order == 4


def test_each_lexicon_has_its_own_table_and_old_entries_go(path, cache_folder, monkeypatch):
    monkeypatch.setitem(BOUNDS, "lm", BOUNDS["lm"]._replace(entries=2))
    for words in ("b", "ab", "ab", "bé"):
        lexicon = Lexicon(Pronunciation(word, ("x",)) for word in words)
        np.testing.assert_equal(read_lm_table(path, lexicon), lm_table(read_arpa(path), lexicon))
    assert len(list(cache_folder.iterdir())) == 2
