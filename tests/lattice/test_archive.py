import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file

from asrkit import AsrkitError
from asrkit.lattice.archive import (
    LATTICES_FILE,
    LatticeArchive,
    pack_lattice,
    unpack_lattice,
    write_lattices,
)
from asrkit.lattice.header import Utterance
from asrkit.lattice.word_paths import best_word_paths
from tests.lattice.samples import HEADER, assert_same, every_path, sample_lattice

STORED = Path(__file__).parent / "stored/v1"
ITEMS = [
    (Utterance("b", "x", ((0, 1.5), (9, 0.25)), 2.0), sample_lattice(0, 4)),
    (Utterance("à", "y"), replace(sample_lattice(1, 3), alignment=np.zeros(0, np.int32))),
    (Utterance("a", "x"), replace(sample_lattice(2, 1), complete=False)),
]


@pytest.fixture
def path(tmp_path):
    write_lattices(tmp_path / LATTICES_FILE, HEADER, iter(ITEMS))
    return tmp_path / LATTICES_FILE


def test_all_that_is_written_comes_back(path):
    archive = LatticeArchive(path.parent)
    assert list(archive.utterances) == ["a", "b", "à"]
    np.testing.assert_equal(list(vars(archive.header).values())[:6], [*vars(HEADER).values()][:6])
    for utterance, lattice in ITEMS:
        assert archive.utterances[utterance.id] == utterance
        assert_same(archive[utterance.id], lattice)
    assert set(load_file(path)) == {"index", "lattices"}


def test_a_stored_archive_of_phones_with_several_entries_keeps_them():
    archive = LatticeArchive(STORED.with_name("v2"))
    header, lattice = archive.header, archive["f2-001"]
    [best] = best_word_paths(lattice, [header.weighting])
    words = [header.words[word - 1] for word in lattice.words[best] if word]
    assert words == ["ZERO", "THREE", "SEVEN", "EIGHT", "SEVEN"]
    assert set(header.transitions.hmm_states[header.transitions.begins_phone > 0]) == {0, 1}


def test_any_alignment_survives():
    lattice = sample_lattice(0, 300)
    ids = np.random.default_rng(0).integers(9, size=len(lattice.alignment)).astype(np.int32)
    ids[100:900] = 3
    lattice = replace(lattice, alignment=ids)
    assert_same(unpack_lattice(HEADER, pack_lattice(HEADER, lattice)), lattice)


def test_the_bytes_are_the_same_each_time_and_a_failure_changes_nothing(path):
    before = path.read_bytes()
    write_lattices(path, HEADER, [(u, pack_lattice(HEADER, lattice)) for u, lattice in ITEMS])
    with pytest.raises(AsrkitError, match='two lattices have the id "b"'):
        write_lattices(path, HEADER, ITEMS + ITEMS)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
    write_lattices(path, HEADER, [])
    assert list(LatticeArchive(path)) == []


def test_version_1_still_reads():
    archive = LatticeArchive(STORED)
    header, lattice = archive.header, archive["b"]
    assert (header.words[3], header.fillers, header.weighting) == ("città", {1}, (10, 0.5))
    assert archive.utterances["b"] == ("b", "x", ((0, 1.5), (9, 0.25)), 2.0)
    assert not archive["a"].complete and not len(archive["à"].alignment)
    [best] = best_word_paths(lattice, [header.weighting])
    assert best.tolist() == [3] and lattice.frames.tolist() == [0, 2, 4, 7]
    arc = 3
    ids = lattice.alignment[slice(*lattice.alignment_offsets[arc : arc + 2])]
    assert ids.tolist() == [6, 5, 5, 5, 2, 1, 1]
    columns = lattice.words, lattice.pronunciations, lattice.word_frames
    assert [each[:4].tolist() for each in columns] == [[4, 3, 4, 2], [0, 1, 0, 0], [2, 2, 3, 4]]
    scores = lattice.acoustic_scores[arc], lattice.lexical_scores[arc], lattice.lm_scores[arc]
    assert scores == pytest.approx((-362.459, -1.943, -0.006), abs=1e-3)


def test_damage_anywhere_is_refused_or_harmless(path):
    content = path.read_bytes()
    flipped = (content[:i] + bytes([b ^ 4]) + content[i + 1 :] for i, b in enumerate(content))
    for index, variant in enumerate([*flipped, content[:-1], content[:100], b""]):
        damaged = path.with_name(f"damaged{index}")
        damaged.write_bytes(variant)
        try:
            found = dict(LatticeArchive(damaged))
        except AsrkitError as error:
            assert str(damaged) in str(error)
        else:
            for utterance, lattice in ITEMS:
                assert_same(found[utterance], lattice)


def test_a_record_with_a_right_checksum_is_still_checked():
    content, refused = zlib.decompress(pack_lattice(HEADER, ITEMS[0][1])), 0
    for index, value in np.ndindex(len(content), 3):
        changed = content[:index] + bytes([(0, 3, 255)[value]]) + content[index + 1 :]
        try:
            lattice = unpack_lattice(HEADER, zlib.compress(changed))
        except ValueError:
            refused += 1
            continue
        assert {arc for each in every_path(lattice) for arc in each} == {*range(lattice.num_arcs)}
        assert len(lattice.alignment) == lattice.alignment_offsets[-1]
        assert lattice.alignment.max() < 9 and lattice.words.max() < 5
        assert np.isfinite(lattice.graph_scores).all() and lattice.word_frames.min() >= 0
    assert refused > len(content)


def test_messages(path, tmp_path):
    content = path.read_bytes()
    path.write_bytes(content[:330] + b"????" + content[334:])
    assert LatticeArchive(path)["a"].num_states == 1
    with pytest.raises(AsrkitError, match="utterance b: the lattice is damaged"):
        LatticeArchive(path)["b"]
    path.write_bytes(content.replace(b'version\\": 2', b'version\\": 3'))
    with pytest.raises(AsrkitError, match="Upgrade asrkit"):
        LatticeArchive(path)
    with pytest.raises(AsrkitError, match=r"Did you mean .*v1"):
        LatticeArchive(STORED.parent)
    with pytest.raises(AsrkitError, match="no such file"):
        LatticeArchive(tmp_path / "absent")
