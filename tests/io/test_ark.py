import gzip
import io
import os
import struct
import sys
import tracemalloc
from contextlib import suppress

import kaldiio
import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.io.ark import read_ark, read_script, writing_ark
from asrkit.io.ark_specifiers import Specifier, parse_specifier
from asrkit.io.ark_values import encode_value
from benchmarks.archives import FORMS, compare, sample_values

MATRIX = np.arange(20, dtype=np.float32).reshape(5, 4) / 8


def write(specifier, values, allow_commands=False, compression=None):
    target = parse_specifier(str(specifier), writing=True)
    with writing_ark(target, allow_commands) as archive:
        for key, value in values.items():
            archive.write(key, encode_value(value, target.text, compression))


def listed(path, **options):
    return {entry.key: entry.read(**options) for entry in read_script(path)}


def assert_same(found, expected):
    assert list(found) == list(expected)
    for key, value in expected.items():
        np.testing.assert_array_equal(found[key], value)


@pytest.mark.parametrize("form", FORMS)
def test_archives_are_equal_both_ways_with_kaldiio(form, tmp_path):
    values = sample_values(form, count=25)
    assert compare(form, values, tmp_path) == (len(values), len(values))


def test_the_comparison_notices_a_wrong_writer(tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.archives.encode_value", lambda v, *a: encode_value(v + 1, *a))
    assert compare("float matrix", sample_values("float matrix", 3), tmp_path) == (3, 0)


@pytest.mark.parametrize(("form", "steps"), [("CM", 63), ("CM2", 65535), ("CM3", 255)])
@pytest.mark.parametrize("rows", [1, 2, 3, 4, 5, 90])
def test_compression_loses_less_than_a_step(form, steps, rows, tmp_path):
    matrix = np.random.default_rng(rows).normal(3, 9, (rows, 6)).astype(np.float32)
    matrix[:, 0], matrix[:, 1] = matrix.max(), matrix.min()
    write(tmp_path / "a.ark", {"a": matrix, "flat": 0 * matrix - 7}, compression=form)
    found = dict(read_ark(tmp_path / "a.ark"))
    assert abs(found["a"] - matrix).max() < np.ptp(matrix) / steps
    assert (found["flat"] == -7).all()


def test_text_as_kaldi_writes_it(tmp_path):
    text = "m  [\n  1 2.5 \n  -3e-2 4 ]\nv  [ 0 1 ]\ni 4 5 \nnone \nempty  [ ]\nrow  [\n 1 inf ]\n"
    expected = {"m": np.float32([[1, 2.5], [-0.03, 4]]), "v": [0, 1], "i": [4, 5], "none": []}
    expected |= {"empty": [], "row": [[1, np.inf]]}
    saved = [text.encode(coding) for coding in ("utf-8", "utf-8-sig", "utf-16")]
    saved += [text.replace("\n", end).encode() for end in ("\r\n", "\r", "\n\n")]
    for content in [*saved, text.strip().encode(), gzip.compress(text.encode())]:
        (tmp_path / "a").write_bytes(content)
        assert_same(found := dict(read_ark(tmp_path / "a")), expected)
        assert (found["v"].dtype, found["i"].dtype) == (np.float32, np.int32)


def test_an_id_in_a_legacy_encoding_is_read_and_reported(tmp_path, caplog):
    (tmp_path / "a").write_bytes("città 1\né 2\n".encode("cp1252"))
    assert_same(dict(read_ark(tmp_path / "a")), {"città": [1], "é": [2]})
    assert caplog.text.count("Windows-1252") == 1


def test_an_empty_matrix_has_no_columns_either():
    assert encode_value(np.zeros((0, 13), np.float32)) == b"\0BFM \4\0\0\0\0\4\0\0\0\0"


def test_ranges_are_those_of_kaldiio(tmp_path):
    folder = tmp_path / "a b=[é]"
    write(f"ark:{folder}/a.ark", {"a": MATRIX})
    kaldiio.save_mat(str(tmp_path / "one.mat"), MATRIX)
    ranges = ["[1:3]", "[0:0,2:3]", "[:,1:1]", "[2:4,:]"]
    lines = [f"k{i} {tmp_path}/one.mat:0{each}" for i, each in enumerate(ranges)]
    (tmp_path / "a.scp").write_text("\n".join([*lines, f"whole {tmp_path}/one.mat\n"]))
    assert_same(listed(tmp_path / "a.scp"), kaldiio.load_scp(str(tmp_path / "a.scp")))
    (tmp_path / "a.scp").write_text("a\ta b=[é]/a.ark:2[3:7]\r\n", "utf-16")
    assert_same(listed(tmp_path / "a.scp"), {"a": MATRIX[3:]})


@pytest.mark.parametrize(
    ("location", "message"),
    [
        ("a.ark:2[3:8]", "does not fit a value of 5 by 4"),
        ("a.ark:2[0:1,0:4]", "does not fit"),
        ("a.ark:2[3:2]", "does not fit"),
        ("a.ark:9999", "no byte 9999"),
        ("a.ark:3", "utterance a"),
        ("gone.ark:2", "no such file"),
        ("a.wav", "audio, not features"),
        ("pipe", "not a plain file"),
        ("", "expected an id and then"),
    ],
)
def test_a_bad_line_of_an_scp_file_is_named(location, message, tmp_path):
    write(tmp_path / "a.ark", {"a": MATRIX})
    (tmp_path / "a.wav").write_bytes(b"RIFF\0\0")
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "a.scp").write_text(f"\na {location}\n")
    with pytest.raises(AsrkitError, match=f"a.scp, line 2: .*{message}"):
        listed(tmp_path / "a.scp")


def test_commands_run_only_when_allowed(tmp_path):
    with pytest.raises(AsrkitError, match="--allow-commands"):
        write(f"ark:| cat > {tmp_path}/a.ark", {"a": MATRIX})
    (tmp_path / "a.scp").write_text(f"a touch {tmp_path}/ran; tail -c +3 {tmp_path}/a.ark |[0:1]")
    with pytest.raises(AsrkitError, match="--allow-commands"):
        listed(tmp_path / "a.scp")
    assert [path.name for path in tmp_path.iterdir()] == ["a.scp"]

    write(f"ark:| cat > {tmp_path}/a.ark", {"a": MATRIX}, allow_commands=True)
    assert_same(dict(read_ark(f"cat {tmp_path}/a.ark |", True)), {"a": MATRIX})
    assert_same(listed(tmp_path / "a.scp", allow_commands=True), {"a": MATRIX[:2]})
    with pytest.raises(AsrkitError, match="status 3"):
        list(read_ark(f"cat {tmp_path}/a.ark; exit 3 |", True))


HUGE = {
    "matrix": b"FM " + struct.pack("<bibi", 4, 30_000, 4, 30_000),
    "largest": b"DM " + struct.pack("<bibi", 4, 2**31 - 1, 4, 2**31 - 1),
    "vector": b"FV " + struct.pack("<bi", 4, 10**9),
    "integers": struct.pack("<bi", 4, 10**8),
    "negative": b"FV " + struct.pack("<bi", 4, -1),
    **{f: f"{f} ".encode() + struct.pack("<ffii", 0, 1, 10**8, 4) for f in ("CM", "CM2", "CM3")},
}


@pytest.mark.parametrize("header", HUGE)
@pytest.mark.parametrize("is_pipe", [False, True])
def test_a_false_count_allocates_nothing(header, is_pipe, tmp_path, monkeypatch):
    (path := tmp_path / "a.ark").write_bytes(b"a \0B" + HUGE[header] + bytes(100))
    tracemalloc.start()
    with path.open() as file, pytest.raises(AsrkitError, match="utterance a, byte"):
        monkeypatch.setattr(sys, "stdin", file)
        list(read_ark("-" if is_pipe else path))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 << 20


@pytest.mark.filterwarnings("error")
def test_damage_gives_only_our_own_errors(monkeypatch):
    def read(content):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))
        return list(read_ark("-"))

    rng = np.random.default_rng(0)
    values = [encode_value(MATRIX, False, form) for form in (None, "CM", "CM2", "CM3")]
    values += [encode_value(MATRIX, True).rstrip(), encode_value(np.arange(4))]
    for content in (b"a " + value for value in values):
        for size in range(1, len(content)):
            with suppress(AsrkitError):
                assert not read(content[:size])[0][1].size  # "a  " is an empty list
        for _ in range(200):
            damaged = np.frombuffer(content, np.uint8).copy()
            damaged[rng.integers(min(len(content), 30), size=2)] = rng.integers(256, size=2)
            with suppress(AsrkitError):
                read(damaged.tobytes())


def test_a_failed_write_leaves_nothing_and_a_file_is_never_replaced(tmp_path):
    with pytest.raises(AsrkitError, match="no spaces"):
        write(f"ark,scp:{tmp_path}/a.ark,{tmp_path}/a.scp", {"a": MATRIX, "b c": MATRIX})
    assert not list(tmp_path.iterdir())
    write(tmp_path / "a.ark.gz", {"a": MATRIX})
    with pytest.raises(AsrkitError, match="exists already"):
        write(tmp_path / "a.ark.gz", {"b": MATRIX})
    with gzip.open(tmp_path / "a.ark.gz") as file:
        assert_same(dict(kaldiio.load_ark(file)), {"a": MATRIX})


def test_specifiers():
    assert parse_specifier("ark,s,cs:gunzip -c a |") == Specifier("ark", "gunzip -c a |")
    assert parse_specifier("data/feats.scp") == Specifier("scp", "data/feats.scp")
    assert parse_specifier("t,ark,scp:a,-", writing=True) == Specifier("ark", "a", True, "-")
    for text in "feats", "ark:", "ark,x:a", "ark,scp:a,b", "ark:| cat":
        with pytest.raises(AsrkitError):
            parse_specifier(text)
    for text in "scp:a", "ark,scp:a", "ark,scp:-,b", "scp,ark:a,b", "ark:cat |", "ark,scp:a.gz,b":
        with pytest.raises(AsrkitError):
            parse_specifier(text, writing=True)
