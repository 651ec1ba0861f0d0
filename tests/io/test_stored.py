from contextlib import suppress

import numpy as np
import pytest
from safetensors.numpy import save_file

from asrkit.errors import AsrkitError
from asrkit.io.stored import Format

THING = Format("asrkit-thing", 2)
FIELDS = {"word": "città", "sizes": [1, 2.5], "none": None}


def write_json(form, path):
    form.write_json(path, FIELDS)


def write_arrays(form, path):
    form.write_arrays(path, {"a": np.arange(50)}, FIELDS)


both_kinds = pytest.mark.parametrize(
    ("write", "read"),
    [(write_json, THING.read_json), (write_arrays, lambda path: THING.read_arrays(path)[1])],
    ids=["json", "arrays"],
)


@both_kinds
@pytest.mark.parametrize("version", [1, 2])
def test_this_version_and_older_ones_are_read(write, read, version, tmp_path):
    write(Format(THING.name, version), tmp_path / "é [1]")
    assert read(tmp_path / "é [1]") == FIELDS
    assert len(list(tmp_path.iterdir())) == 1


@both_kinds
@pytest.mark.parametrize(
    ("form", "message"),
    [
        (Format(THING.name, 3), "version 3 .* up to version 2. Upgrade"),
        (Format("asrkit-other", 1), "not an asrkit-thing file"),
    ],
)
def test_newer_versions_and_other_formats_are_refused(write, read, form, message, tmp_path):
    write(form, tmp_path / "thing")
    with pytest.raises(AsrkitError, match=f"thing: .*{message}"):
        read(tmp_path / "thing")


@both_kinds
def test_a_file_cut_anywhere_is_damaged(write, read, tmp_path):
    path = tmp_path / "thing"
    write(THING, path)
    content = path.read_bytes()
    for length in range(0, len(content) - 1, 7):
        path.write_bytes(content[:length])
        with pytest.raises(AsrkitError, match="thing: this is damaged"):
            read(path)


@pytest.mark.parametrize("read", [THING.read_json, THING.read_arrays])
@pytest.mark.parametrize("content", [b"[]", b"\xff\xfe\x00", b'{"format": "asrkit-thing"}'])
def test_foreign_contents_are_named(read, content, tmp_path):
    with pytest.raises(AsrkitError, match="thing: no such file"):
        read(tmp_path / "thing")
    (tmp_path / "thing").write_bytes(content)
    with pytest.raises(AsrkitError, match="thing: this is damaged"):
        read(tmp_path / "thing")


def test_arrays_keep_their_values_and_types_whatever_their_layout(tmp_path):
    matrix = np.arange(12, dtype=np.float32).reshape(3, 4)
    arrays = {"turned": matrix.T, "strided": matrix[:, ::2], "mask": matrix > 4, "none": matrix[:0]}
    THING.write_arrays(tmp_path / "a", arrays)
    found, _ = THING.read_arrays(tmp_path / "a")
    for name, array in arrays.items():
        np.testing.assert_array_equal(found[name], array)
        assert found[name].dtype == array.dtype
    THING.write_arrays(tmp_path / "b", dict(reversed(arrays.items())))
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_no_damage_changes_what_is_read_unnoticed(tmp_path):
    write_arrays(THING, path := tmp_path / "thing")
    content = path.read_bytes()
    for place in range(len(content)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        with suppress(AsrkitError):
            arrays, fields = THING.read_arrays(path)
            assert arrays["a"].tolist() == list(range(50)) and FIELDS.items() <= fields.items()


def test_a_file_without_a_checksum_opens(tmp_path):
    save_file({"a": np.arange(3)}, tmp_path / "old", {"asrkit": THING.encode(FIELDS).decode()})
    arrays, fields = THING.read_arrays(tmp_path / "old")
    assert arrays["a"].tolist() == [0, 1, 2] and fields == FIELDS


def test_mapped_arrays_are_those_written_and_are_checked_too(tmp_path):
    form, path = Format("asrkit-test", 1), tmp_path / "arrays"
    arrays = {"a": np.arange(7, dtype=np.uint8), "b": np.linspace(0, 1, 5), "c": np.ones(3, "u4")}
    form.write_arrays(path, arrays, {"n": 1})
    found, fields = form.map_arrays(path)
    np.testing.assert_equal(found, arrays)
    assert fields == {"n": 1} and found["c"].dtype == np.uint32
    (other := tmp_path / "other").write_bytes(path.read_bytes()[:-1] + b"x")
    with pytest.raises(AsrkitError, match="damaged"):
        form.map_arrays(other)
