import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asrkit.errors import AsrkitError
from asrkit.lang.dictionary import read_dictionary
from asrkit.lm.sentences import read_vocabulary

ROWS = "".join(f"{word}\t0.5\tx y\n" for word in "abcd")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "lexicon.csv"


def read(path, text, phones=()):
    path.write_bytes(text.encode())
    return [(word, " ".join(said), weight) for word, said, weight in read_dictionary(path, phones)]


ENTRIES = st.tuples(
    st.sampled_from(["a", "É", "a,b", "a;b", 'a"b', "don't", "r2"]),
    st.lists(st.sampled_from(["AH0", "2", "ʃ", '"a']), min_size=1, max_size=3).map(" ".join),
    st.sampled_from([1.0, 0.25]),
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(ENTRIES, min_size=1, max_size=4),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from([[], [["My lexicon", "", ""], ["Word", "Probability", "Pronunciation"]]]),
)
def test_what_the_csv_module_writes_is_read_back(path, entries, separator, quoting, top):
    text = io.StringIO()
    rows = [(word, weight, phones) for word, phones, weight in entries]
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([*top, *rows, [""] * 3])
    assert read(path, text.getvalue()) == entries
    assert set(read_vocabulary(path)) == {word for word, _, _ in entries}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("word phones\na x", [("a", "x")]),
        ("word\tphones\tnote\na\tx y\tchecked\nb\ty", [("a", "x y"), ("b", "y")]),
        ("\tIPA\tWord\n1\tx y\ta\n\t2\tb", [("a", "x y"), ("b", "2")]),
        ("word,phones,,\na,x,y,z\n# so\nb,y,,", [("a", "x y z"), ("b", "y")]),
        ("word;weight;phones\na;;1 x\nb;1;y", [("a", "1 x"), ("b", "y")]),
        ("a, x y\nb, y", [("a", "x y"), ("b", "y")]),
        ("a x y\t\t\nb z\t\t", [("a", "x y"), ("b", "z")]),
        ("1,000 x y", [("1,000", "x y")]),
        (",COMMA x\n;SEMI y", [(",COMMA", "x"), (";SEMI", "y")]),
        (", x\n; y", [(",", "x"), (";", "y")]),
        ('"QUOTE\t"x y\nword\tw 3 d', [('"QUOTE', '"x y'), ("word", "w 3 d")]),
        (
            "a x\ty\nc 1.0\ty\nd z\t# so\n" + "b\tx\n" * 9,
            [("a", "x y"), ("c", "y"), ("d", "z"), *[("b", "x")] * 9],
        ),
        ("<unk> spn\n" + ROWS, [("<unk>", "spn"), *((word, "x y") for word in "abcd")]),
    ],
)
def test_separators_are_told_from_letters(path, text, expected, caplog):
    assert [entry[:2] for entry in read(path, text)] == expected
    assert not caplog.records


@pytest.mark.parametrize("separator", ",\t")
def test_a_phrase_is_left_out_and_does_not_become_phones(path, separator, caplog):
    entries = read(path, (ROWS + "new york\t1.0\tx y\n").replace("\t", separator))
    assert [word for word, _, _ in entries] == list("abcd")
    assert '"new york" (line 5)' in caplog.text


@pytest.mark.parametrize("cell", ["n/a", "NaN", "about 1.0", "１．０"])
def test_a_bad_probability_does_not_become_a_phone(path, cell):
    with pytest.raises(AsrkitError, match=rf'lexicon\.csv, line 5: "{cell}" .* probability'):
        read(path, ROWS + f"e\t{cell}\tx\n")


@pytest.mark.parametrize(
    ("row", "cause"), [(",1,x", "no word"), ("b,high,x", "probability"), ("b,,", "no phones")]
)
def test_a_bad_row_under_a_heading_is_named(path, row, cause):
    with pytest.raises(AsrkitError, match=rf"lexicon\.csv, line 3: .*{cause}"):
        read(path, f"word,probability,phones\na,0.5,x\n{row}\n")


def test_each_phone_that_a_model_lacks_is_named_with_its_first_line(path):
    with pytest.raises(AsrkitError, match=r'line 2: "b" .* "X", .* have "z" \(line 4\)\. '):
        read(path, "a,x\nb,x X\nc,X\nd,z\n", phones=["x"])
