import gzip
from contextlib import suppress
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asrkit.errors import AsrkitError
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.lexicon import Lexicon
from asrkit.recipe.prepare.language import _read_entries


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("dictionary") / "lexicon.txt"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return [(word, " ".join(phones), weight) for word, phones, weight in read_dictionary(path)]

    return read


def test_variants_comments_and_sentence_markers(read):
    text = """;;; a header
        # another header
        ## and one more
        <s> SIL
        </s> SIL
        A  AH
        A(2)\tEY # the letter
        (2) T UW #two
        ;SEMI S EH M IY
    """
    assert read(text) == [
        ("A", "AH", 1),
        ("A", "EY", 1),
        ("(2)", "T UW", 1),
        (";SEMI", "S EH M IY", 1),
    ]


def test_words_like_internal_symbols_stay_words(read):
    entries = read("#0 a\n<eps> b\n# a b\n#HASH b a\n")
    assert [word for word, _, _ in entries] == ["#0", "<eps>", "#", "#HASH"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a 0.5 x\nb 1 y\nc 1e-2 z", [("x", 0.5), ("y", 1), ("z", 0.01)]),
        ("a 1 x\nb 1 y", [("x", 1), ("y", 1)]),
        ("a 0,5 x\nb y", [("x", 0.5), ("y", 1)]),
        ("a 0.5 2 9\nb 1.0 1", [("2 9", 0.5), ("1", 1)]),
        ("a 0.99 0.2 1 1.3 x\nb 1.0 2 9 2 x", [("x", 0.99), ("2 9 2 x", 1)]),
        ("eux 2\noeuf 9 f", [("2", 1), ("9 f", 1)]),
        ("a 1 x\nb y", [("1 x", 1), ("y", 1)]),
        ("a 1 x\nb 1 y 1", [("1 x", 1), ("1 y 1", 1)]),
        ("a 1", [("1", 1)]),
        ("a 0 1\nb 1 2", [("0 1", 1), ("1 2", 1)]),
        ("a nan ʃ\nb inf t͡s", [("nan ʃ", 1), ("inf t͡s", 1)]),
    ],
)
def test_tells_probabilities_from_phones(read, text, expected):
    assert [entry[1:] for entry in read(text)] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a x\n\nb\n", 'line 3: "b" has no phones'),
        ("a x\nb # to do\n", 'line 2: "b" has no phones'),
        ("a 0.5 x\nb 0.5\n", 'line 2: "b" has no phones'),
        ("a 1.5 x", 'line 1: "a" has the probability 1.5'),
        ("a -0.7 x", "line 1: .* probability -0.7"),
        ("a 0.5 x\nb 0 y", "line 2: .* probability 0"),
        ("a 0.5 x\nb y\nc 1 z", "line 3: .* may be a probability or a phone"),
        (";;; nothing\n", "has no pronunciations"),
    ],
)
def test_names_what_is_wrong(read, text, message):
    with pytest.raises(AsrkitError, match=rf"lexicon\.txt.*{message}"):
        read(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_reads_files_as_windows_saves_them(read, encoding):
    content = "città\u00a0tS i\r\n\r\nb  b".encode(encoding)
    assert read(content) == read(gzip.compress(content)) == [("città", "tS i", 1), ("b", "b", 1)]


ENTRIES = st.tuples(
    st.text("abÉ'-1.", min_size=1, max_size=5),
    st.lists(st.sampled_from(["AH0", "2", "9", "ʃ", "a:", "{"]), min_size=1).map(" ".join),
    st.just(1.0) | st.floats(1e-9, 1),
)


@settings(derandomize=True, deadline=None)
@given(st.lists(ENTRIES, min_size=1), st.sampled_from(["", "(2)"]), st.sampled_from(["", " # x"]))
def test_reads_back_what_was_written(read, entries, variant, comment):
    weighted = [f"{word}{variant} {weight} {phones}{comment}" for word, phones, weight in entries]
    plain = [f"{word}{variant}\t{phones}{comment}" for word, phones, _ in entries]
    assert read("\n".join(weighted)) == entries
    assert read("\n".join(plain)) == [(word, phones, 1) for word, phones, _ in entries]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from(["a", "#", "(2)", "0", "1", ".5", ";;", "e-", " ", " ", "\n"])))
def test_any_text_is_read_or_refused(read, pieces):
    with suppress(AsrkitError):
        assert all(word and phones and 0 < p <= 1 for word, phones, p in read("".join(pieces)))


def test_an4_uses_the_phones_that_it_lists(an4_root):
    files = [an4_root / "etc/an4.dic", an4_root / "etc/an4.filler"]
    lexicon = Lexicon(entry for path in files for entry in read_dictionary(path))
    assert set(lexicon.phones) == set((an4_root / "etc/an4.phone").read_text().split())
    assert [each.phones for each in lexicon.pronunciations if each.word == "A"] == [
        ("AH",),
        ("EY",),
    ]


@pytest.mark.parametrize("name", ["lexicon.xml", "words"])
def test_a_bliss_lexicon(tmp_path, caplog, name):
    (path := tmp_path / name).write_text(
        """<?xml version="1.0" encoding="ISO-8859-1"?><lexicon>
        <phoneme-inventory><phoneme><symbol>1</symbol></phoneme></phoneme-inventory>
        <lemma special="silence"><orth>[SILENCE]</orth><orth/><phon>si</phon></lemma>
        <lemma special="unknown"><orth>[UNKNOWN]</orth></lemma>
        <lemma><orth>café</orth><orth>cafe</orth><phon>1 f</phon><phon weight="0.5">k</phon></lemma>
        <lemma><orth>new york</orth><orth> NY </orth><phon score="1">n</phon></lemma></lexicon>""",
        "latin-1",
    )
    variants = [(("1", "f"), 1), (("k",), 0.5)]
    assert read_dictionary(path) == [
        *[(word, *each) for word in ("café", "cafe") for each in variants],
        ("NY", ("n",), pytest.approx(0.36788, abs=1e-5)),
    ]
    assert '"new york" (line 6)' in caplog.text
    with pytest.raises(AsrkitError, match='line 6: "NY" uses the phone "n"'):
        read_dictionary(path, ["1", "f", "k"])


@pytest.mark.parametrize(
    ("silences", "expected"),
    [
        (["SIL", "+SPN+", "+NSN+"], ["+SPN+", "SIL"]),
        (["SIL"], ["SIL", "SIL"]),
        (["pau", "sil", "spn"], ["spn", "sil"]),
    ],
)
def test_sil_and_spn_are_the_models_silence_and_noise(tmp_path, silences, expected):
    (path := tmp_path / "words.dict").write_text("<unk>\tspn\n--\tsil\n")
    entries = read_dictionary(path, ["A", *silences], silences)
    assert [phone for entry in entries for phone in entry.phones] == expected


@pytest.mark.parametrize("separator", "\t,")
def test_two_pronunciations_in_one_cell_are_refused(tmp_path, separator):
    (path := tmp_path / "words.csv").write_text(
        'a|AH\nread|"R IY D\nR EH D"'.replace("|", separator)
    )
    with pytest.raises(AsrkitError, match="line 2: a quoted cell holds a line break"):
        read_dictionary(path)


def test_in_training_words_of_only_sil_or_spn_are_noises(tmp_path):
    (path := tmp_path / "words.dict").write_text("--\tsil\nuh-\tspn\nsill\ts i l\n")
    words, noises = _read_entries(SimpleNamespace(dictionary=path, fillers=None))
    assert [each.word for each in words] == ["sill"]
    assert [each.word for each in noises] == ["--", "uh-"]
