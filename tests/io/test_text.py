import bz2
import gzip
import lzma
import subprocess
import sys
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asrkit.errors import AsrkitError
from asrkit.io import text as text_module
from asrkit.io.text import MAX_LINE_LENGTH, matching_form, read_lines

TEXT = "città l’été\n\n  œuf 2\t3 \n"
LINES = [(1, "città l’été"), (3, "œuf 2\t3")]


def lines_of(folder, content):
    path = folder / "words.txt"
    path.write_bytes(content)
    return list(read_lines(path))


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_way_of_saving_reads_alike(tmp_path, caplog, encoding, line_end, compress):
    assert lines_of(tmp_path, compress(TEXT.replace("\n", line_end).encode(encoding))) == LINES
    assert len(caplog.records) == (encoding == "cp1252")


@pytest.mark.parametrize(
    "text",
    [
        TEXT.rstrip(),
        TEXT + "\x1a",
        unicodedata.normalize("NFD", TEXT),
        "\ufeff\ufeff" + TEXT.replace("œ", "\ufeffœ\u200b"),
    ],
)
def test_invisible_differences_vanish(tmp_path, text):
    assert lines_of(tmp_path, text.encode()) == LINES


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "é",
        "café",
        "ÉTÉ À PARIS",
        "hyvää päivää",
        "£5 and 20°",
        "þú ert góður",
        "JOSÉ’S “é”",
        "BZh9",
    ],
)
def test_short_files_are_read(tmp_path, text, encoding):
    assert lines_of(tmp_path, text.encode(encoding)) == [(1, text)]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *[(text, "cp1251") for text in ("нет", "я и ты", "path,text\na.wav,Привет", "да д а")],
        *[("привет p r i v e t", "koi8-r"), ("καλημέρα", "cp1253"), ("你好 世界", "gbk")],
        *[("było", "cp1250"), ("děkuji, přijdu večer", "cp1250"), ("DĚKUJI PĚKNĚ", "cp1250")],
        *[("nasılsın, teşekkür ederim", "cp1254"), ("ačiū, labas rytas", "cp1257")],
        pytest.param("word\n" * 9000 + "řeka ř e k a\nčtyři č t i ř i", "iso8859-2", id="late"),
    ],
)
def test_other_encodings_are_refused_not_garbled(tmp_path, text, encoding):
    with pytest.raises(AsrkitError, match=r"words\.txt.*as UTF-8"):
        lines_of(tmp_path, text.encode(encoding))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("size", range(40, 80, 4))
def test_a_head_that_ends_inside_a_character(tmp_path, monkeypatch, encoding, size):
    monkeypatch.setattr(text_module, "_HEAD_BYTES", size)
    assert lines_of(tmp_path, ("é 𠮷野a\n" * 30).encode(encoding))[-1] == (30, "é 𠮷野a")


def test_wide_spaces_separate_words_and_joiners_stay(tmp_path):
    [(_, line)] = lines_of(tmp_path, "\u3000a\u00a0b\u3000c\u202fمی\u200cرود\u00a0".encode())
    assert line.split() == ["a", "b", "c", "می\u200cرود"]


def test_a_late_accent_is_read_and_reported(tmp_path, caplog):
    assert lines_of(tmp_path, b"word\n" * 90_000 + b"caf\xe9")[-1] == (90_001, "café")
    assert "words.txt: not UTF-8, so read as Windows-1252: 'café'" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (bytes(range(256)) * 4, "binary"),
        (b"RIFF\x24\0\0\0WAVEfmt ", "binary"),
        (b"one two\0three four\n", "binary"),
        (b"word\n" * 9000 + b"\0", "line 9001: it holds a zero byte"),
        (gzip.compress(TEXT.encode())[:-6], "truncated"),
        (TEXT.encode("utf-16")[:-1], "truncated"),
        (("a\nb" + "\u0301\u200b\u0316" * 100_000).encode(), "line 2: a letter has over 1,000"),
        (bz2.compress(b"a b")[:-12] + bytes(12), "damaged"),
        (lzma.compress(b"a b")[:-6], "truncated"),
        (b"a\n\x81\x8d\n", "neither UTF-8"),
        ("città l".encode() + b"\x92" + "été".encode(), "a mixture"),
        (b"a\n" + b"b" * (MAX_LINE_LENGTH + 1), "line 2: longer than the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_content_is_named(tmp_path, content, cause):
    with pytest.raises(AsrkitError, match=rf"words\.txt.*{cause}"):
        lines_of(tmp_path, content)


def test_the_limits_themselves_are_read(tmp_path):
    assert lines_of(tmp_path, ("─" * 5000 + "x" + "\u0316" * 1000).encode())
    assert lines_of(tmp_path, b"") == []
    assert lines_of(tmp_path, b"a" * MAX_LINE_LENGTH + b"\r\nb")[1] == (2, "b")


def test_bad_paths_are_named(tmp_path):
    with pytest.raises(AsrkitError, match="absent: no such file"):
        list(read_lines(tmp_path / "absent"))
    with pytest.raises(AsrkitError, match="is a folder"):
        list(read_lines(tmp_path))


def test_matching_form():
    assert matching_form("L’E\u0301TE\u0301") == matching_form("l'été") == "l'été"
    assert matching_form("STRASSE") == matching_form("Straße")
    assert matching_form("été") != matching_form("ete")


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.text(st.characters(categories=["L", "M", "N", "P"]), min_size=1), max_size=5),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_any_words_survive(tmp_path_factory, words, encoding):
    lines = lines_of(tmp_path_factory.getbasetemp(), "\r\n".join(words).encode(encoding))
    assert lines == list(enumerate((unicodedata.normalize("NFC", word) for word in words), 1))


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.sampled_from([b"", b"\x1f\x8b", b"\xff\xfe", b"\xef\xbb\xbf"]), st.binary())
def test_any_bytes_are_read_or_refused(tmp_path_factory, magic, content):
    try:
        lines = lines_of(tmp_path_factory.getbasetemp(), magic + content)
    except AsrkitError:
        return
    assert all(line.encode() and line == line.strip() for _, line in lines)


def test_readers_import_nothing_heavy():
    code = (
        "import sys, asrkit.io.text, asrkit.io.audio;"
        "assert not {'torch', 'numba', 'lhotse'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_unmarked_utf16_in_another_script(tmp_path, encoding):
    content = "一二 三\n你好 世界\n".encode(encoding)
    assert lines_of(tmp_path, content) == [(1, "一二 三"), (2, "你好 世界")]
