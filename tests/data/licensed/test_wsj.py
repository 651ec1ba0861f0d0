import gzip
import re
import shutil
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asrkit.data.licensed.wsj import spoken_words
from asrkit.errors import AsrkitError
from tests.data.licensed.speech import recase, tones, write
from tests.data.licensed.wsj import BIGRAM, TRAINING_INDEX, build_wsj
from tests.recipes.harness import append_line, replace_text

ARPA = "\\data\\\nngram 1=2\n\n\\1-grams:\n-0.3 </s>\n-0.3 ONE\n\n\\end\\\n"
TRAIN = {"010c0201": "<NOISE> ONE TWO", "010c0202": "ONE TWO", "011c0201": "<NOISE> ONE TWO"}


@pytest.fixture
def root(tmp_path):
    return build_wsj(tmp_path / "wsj", [tones(2), tones(1)], [tones(1)] * 3, ARPA)


def merged(root):
    for disc in root.glob("*/*"):
        shutil.copytree(recase(disc, str.lower), root.with_name("merged"), dirs_exist_ok=True)
    return root.with_name("merged")


def linked(root):
    (root / "wsj0/loop").symlink_to(root)
    root.with_name("links").mkdir()
    for disc in root.glob("*/1*"):
        (root.with_name("links") / disc.name).symlink_to(disc)
    (root / "wsj0/11-1.1/loop").symlink_to(root.with_name("links"))
    return root.with_name("links")


@pytest.mark.parametrize("arrange", [lambda root: recase(root, str.upper), merged, linked])
def test_the_sets_however_the_discs_lie(root, arrange, imported):
    corpus = imported("wsj", arrange(root))
    assert corpus.sets == ["dev93", "nov92", "nov93", "train"]
    assert corpus.said("train") == TRAIN and corpus.speakers("train") == {"010", "011"}
    assert [corpus.speakers(name) for name in corpus.sets[:3]] == [{"511"}, {"410"}, {"612"}]
    assert not any(map(corpus.skipped, corpus.sets))
    assert corpus.files.lm.read_text() == ARPA


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (r"I\. B\. M\. isn\'t", "I. B. M. ISN'T"),
        ("[loud_breath] so [misc_noise]", "<NOISE> SO <NOISE>"),
        ("[door_slam>] a [<door_slam] [ring/] b [/ring] . c ~", "A B C"),
        ("<the> <big deal> a *nuclear* !very lo:ng wait~", "THE BIG DEAL A NUCLEAR VERY LONG WAIT"),
        ("ex(ample)- -(ex)ample", "EX- -AMPLE"),
        (r"\,COMMA \:COLON \!EXCLAMATION\-POINT", ",COMMA :COLON !EXCLAMATION-POINT"),
        (r"\(LEFT\-PAREN \"QUOTE \)RIGHT\-PAREN", '(LEFT-PAREN "QUOTE )RIGHT-PAREN'),
        (r"one \.POINT two \%PERCENT \-\-DASH \.PERIOD", "ONE POINT TWO PERCENT -DASH .PERIOD"),
    ],
)
def test_transcripts_are_the_words_that_were_said(line, words):
    assert spoken_words(line) == words.split()


@settings(derandomize=True, deadline=None)
@given(st.text("AB'()[]<>*!:~/\\", min_size=1))
def test_what_is_escaped_is_kept(word):
    assert spoken_words(re.sub(r"(\W)", r"\\\1", word)) == [word]


def test_bad_files_cost_only_their_own_utterances(root, imported):
    append_line(root / TRAINING_INDEX, "11_1_1:wsj0/si")
    dots = root / "wsj0/11-10.1/wsj0/transcrp/dots/si_tr_s"
    replace_text(dots / "010/010c0200.dot", "(010c0202)", "")
    write(dots / "011/011c0200.dot", bytes(100))
    (root / "wsj0/11-14.1/wsj0/si_et_20/410/410c0201.wv1").unlink()
    corpus = imported("wsj", root)
    reasons = corpus.skipped("train")
    assert list(corpus.said("train")) == ["010c0201"] and len(reasons) == 3
    assert "line 7: expected DISC:PATH" in reasons["11_1_1:wsj0/si"]
    assert "010c0200.dot" in reasons["010c0202"] and "011c0200.dot" in reasons["011c0201"]
    assert "no such audio file" in corpus.skipped("nov92")["410c0201"] and corpus.said("nov92")


def test_missing_discs_are_named(root, imported, caplog):
    corpus = imported("wsj", root / "wsj0")
    assert corpus.sets == ["nov92", "train"] and corpus.files.lm is None
    assert "no set nov93" in caplog.text
    with pytest.raises(AsrkitError, match=r"tr_s_wv1\.ndx.*WSJ0"):
        imported("wsj", root / "wsj1")


def test_the_packed_bigram(root, imported, monkeypatch):
    packed = (root / BIGRAM).read_bytes()
    for content in packed[:-12], packed[:3] + b"\xff" * 20, b"", gzip.compress(b"abc")[:-4]:
        write(root / BIGRAM, content)
        with pytest.raises(AsrkitError, match=r"bcb20onp\.z: .* is truncated"):
            imported("wsj", root)
    monkeypatch.setitem(sys.modules, "ncompress", None)
    write(root / BIGRAM, gzip.compress(ARPA.encode()))
    assert imported("wsj", root).files.lm.read_text() == ARPA
    write(root / BIGRAM, packed)
    with pytest.raises(AsrkitError, match=r"asrkit\[ldc\]"):
        imported("wsj", root)


def test_si_284_adds_the_speakers_of_the_second_index(root, imported):
    with pytest.raises(AsrkitError, match=r"si_tr_s\.ndx"):
        imported("wsj_si284", root)
    folder = root / "wsj1/13-34.1/wsj1/doc/indices"
    shutil.copy(folder / "h1_p0.ndx", folder / "si_tr_s.ndx")
    corpus = imported("wsj_si284", root)
    assert corpus.said("train") == TRAIN | corpus.said("dev93")
    assert imported("wsj", root).said("train") == TRAIN
