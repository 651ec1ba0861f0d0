import struct
from contextlib import suppress

import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.io.htk import HtkFile, encode_htk, list_htk, parse_kind, read_htk

FEATURES = np.random.default_rng(0).normal(2, 9, (7, 3)).astype(np.float32)


def by_the_book(order, compressed, checksum):
    """An MFCC_E file of FEATURES, made one number at a time."""
    kind, rows, columns = 6 + 0o100 + 0o2000 * compressed + 0o10000 * checksum, 7, FEATURES.T
    body = b"".join(struct.pack(order + "f", value) for value in FEATURES.flat)
    if compressed:
        edges = [(float(max(column)), float(min(column))) for column in columns]
        a = [2 * 32767 / (high - low) for high, low in edges]
        b = [(high + low) * 32767 / (high - low) for high, low in edges]
        cells = [round(a[i] * float(x) - b[i]) for row in FEATURES for i, x in enumerate(row)]
        body, rows = struct.pack(f"{order}6f21h", *a, *b, *cells), rows + 4
    remainder = 0
    for [word] in struct.iter_unpack(order + "H", body):
        remainder = (remainder * 65536 + word) % 36897
    header = struct.pack(order + "iihh", rows, 125_000, 6 if compressed else 12, kind)
    return header + body + struct.pack(order + "H", remainder) * checksum


@pytest.mark.parametrize("name", ["MFCC_E", "MFCC_E_C", "MFCC_E_K", "mfcc_e_c_k"])
def test_files_are_those_of_the_book(name, tmp_path):
    flags = "_C" in name.upper(), "_K" in name.upper()
    assert encode_htk(HtkFile(FEATURES, 0.0125, parse_kind(name))) == by_the_book(">", *flags)
    for order in "><":
        (tmp_path / "a").write_bytes(by_the_book(order, *flags))
        for source in tmp_path / "a", f"cat {tmp_path}/a |":
            features, seconds, kind = read_htk(source, allow_commands=True)
            assert (seconds, kind) == (0.0125, parse_kind(name))
            np.testing.assert_allclose(features, FEATURES, atol=5e-4 * flags[0], rtol=0)


@pytest.mark.parametrize("name", ["USER", "USER_C_K", "IREFC"])
@pytest.mark.parametrize("rows", [0, 1, 5])
def test_constant_and_empty_features_come_back(name, rows, tmp_path):
    features = np.full((rows, 3), -0.25, np.float32)
    (tmp_path / "a").write_bytes(encode_htk(HtkFile(features, kind=parse_kind(name))))
    np.testing.assert_allclose(read_htk(tmp_path / "a").features, features, atol=2e-5)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file[:40] + b"\x55" + file[41:], "checksum is wrong"),
        (lambda file: file[:-9], "ends within 11 frames"),
        (lambda file: file + b"more", "goes on after"),
        (lambda file: b"\x7f\xff\xff\xff" + file[4:], "ends within 2,147,483,647 frames"),
        (lambda file: struct.pack(">iihh", 2, 625, 2, 0) + bytes(4), "waveform"),
        (lambda file: b"this is only some text", "not the header"),
        (lambda file: b"", "ends within the header"),
    ],
)
def test_a_damaged_file_is_named(damage, message, tmp_path):
    (tmp_path / "a.htk").write_bytes(damage(by_the_book(">", True, True)))
    with pytest.raises(AsrkitError, match=f"a.htk.*{message}"):
        read_htk(tmp_path / "a.htk")


@pytest.mark.filterwarnings("error")
def test_random_damage_gives_only_our_own_errors(tmp_path):
    rng = np.random.default_rng(0)
    for trial in range(400):
        content = np.frombuffer(by_the_book(">", trial % 2, False), np.uint8).copy()
        content[rng.integers(24, size=2)] = rng.choice([0, 1, 4, 127, 128, 255], 2)
        (tmp_path / "a").write_bytes(content.tobytes())
        with suppress(AsrkitError):
            assert read_htk(tmp_path / "a").features.size <= len(content) // 2


def test_folders_and_script_files(tmp_path):
    for name in "a/01.mfc", "b/01.mfc", "b/x y=[1].HTK", "b/._z.htk", "b/notes.txt":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(encode_htk(HtkFile(FEATURES)))
    assert [entry.key for entry in list_htk(str(tmp_path))] == ["a/01", "b/01", "x_y=[1]"]
    assert [entry.key for entry in list_htk(str(tmp_path / "a/01.mfc"))] == ["01"]
    lines = [
        "a/01.mfc",
        '"b/x y=[1].HTK"',
        "part.mfc=a/01.mfc[2,4]",
        "k b/01.mfc",
        "z=b/01.mfc[2,7]",
    ]
    (tmp_path / "all.scp").write_text("\r\n".join(lines), "utf-16")
    *entries, bad = list_htk(str(tmp_path / "all.scp"))
    lengths = {entry.key: len(entry.read().features) for entry in entries}
    assert lengths == {"01": 7, "x_y=[1]": 7, "part": 3, "k": 7}
    np.testing.assert_array_equal(entries[2].read().features, FEATURES[2:5])
    with pytest.raises(AsrkitError, match=r"all\.scp, line 5: .* has 7 frames"):
        bad.read()
