import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asrkit.lm import sentences
from asrkit.lm.fields import split_fields
from asrkit.lm.sentences import read_sentences, read_vocabulary


@settings(derandomize=True, deadline=None)
@given(st.lists(st.text("ab é語\t\x1f\x85\xa0\u3000\x01", max_size=30), max_size=6))
def test_fields_are_those_of_str_split(lines):
    spellings, ids, offsets = split_fields(lines)
    rows = [[spellings[i] for i in ids[offsets[n] : offsets[n + 1]]] for n in range(len(lines))]
    assert rows == [line.split() for line in lines]
    assert spellings == list(dict.fromkeys(" ".join(lines).split()))


@pytest.mark.parametrize(
    ("content", "with_ids"),
    [
        ("it's a\n\n<unk> a\n<s> </s>", False),
        ("<S> it’s\xa0a </S>\r\n<UNK>\ta\r\n</s>", False),
        ("u1 it's a\nu2\t<unk> a\nu3\n", True),
    ],
)
def test_ordinary_texts_give_the_same_tokens(content, with_ids, tmp_path, monkeypatch):
    monkeypatch.setattr(sentences, "BATCH_LINES", 2)
    (tmp_path / "text").write_bytes(content.encode())
    text = read_sentences([tmp_path / "text"] * 2, with_ids)
    assert text.vocabulary == ["<s>", "</s>", "<unk>", "it's", "a"]
    assert text.tokens.tolist() == [0, 3, 4, 1, 0, 2, 4, 1, 0, 1] * 2


def test_a_lexicon_is_a_vocabulary(tmp_path):
    (tmp_path / "lexicon").write_text(";;; notes\nA AH\nA(2) EY # letter\nB\n")
    assert read_vocabulary(tmp_path / "lexicon") == ["A", "B"]
