import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asrkit.errors import AsrkitError
from asrkit.scoring.transcripts import read_transcripts, write_transcripts


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("transcripts") / "hyp.txt"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "u2 a café\nu1\n",
        "\r\nu2\ta\u00a0 café \r\n\r\nu1",
        "a café (u2)\n(u1)\n",
        "<s> a café </s> (u2)\n<S> </S> (u1)\n",
        "a café (u2 -5310)\n (u1 0)\n",
    ],
)
def test_every_form_gives_the_same_transcripts(path, text, encoding):
    path.write_bytes(text.encode(encoding))
    assert read_transcripts(path) == {"u2": ["a", "café"], "u1": []}


def test_brackets_on_some_lines_are_words(path, caplog):
    path.write_text("u1 a (noise)\nu2 b (noise)\nu3 A(2)\n")
    assert read_transcripts(path) == {
        "u1": ["a", "(noise)"],
        "u2": ["b", "(noise)"],
        "u3": ["A(2)"],
    }
    assert not caplog.text


def test_warns_of_the_line_that_lost_its_trailing_id(path, caplog):
    path.write_text("a (u1)\nb\nc (u3)\n")
    read_transcripts(path)
    assert "hyp.txt, line 2: most lines end in an (id)" in caplog.text


@pytest.mark.parametrize("text", ["u1 a\nu2 b\n\nu1 c", "a (u1)\nb (u2)\n\nc (u1)"])
def test_names_a_repeated_id(path, text):
    path.write_text(text)
    with pytest.raises(AsrkitError, match=r'hyp\.txt, line 4: the id "u1" is already on line 1'):
        read_transcripts(path)


def test_writes_sorted_lines(path):
    write_transcripts(path, {"b": ["é", "x"], "a": []})
    assert path.read_bytes() == "a\nb é x\n".encode()


def test_refuses_to_write_an_id_with_spaces(path):
    with pytest.raises(AsrkitError, match='"my file"'):
        write_transcripts(path, {"my file": ["a"]})


TOKENS = st.text("aZ9é'#/-語", min_size=1, max_size=4)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.dictionaries(TOKENS, st.lists(TOKENS)))
def test_reads_back_both_forms(path, transcripts):
    write_transcripts(path, transcripts)
    assert read_transcripts(path) == transcripts
    lines = [f"{' '.join(words)} ({name})" for name, words in transcripts.items()]
    path.write_text("\n".join(lines), encoding="utf-8")
    assert read_transcripts(path) == transcripts


def test_an4(an4_root):
    transcripts = read_transcripts(an4_root / "etc/an4_test.transcription")
    assert (len(transcripts), sum(map(len, transcripts.values()))) == (130, 773)
    assert transcripts["an409-fcaw-b"] == ["GO"]
