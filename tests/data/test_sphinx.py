import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from asrkit.data.corpus import load_waveform
from asrkit.data.sphinx import find_sphinx_files, import_sphinx
from asrkit.errors import AsrkitError


def texts(corpus):
    return {cut.id: cut.supervisions[0].text for cut in corpus.cuts["train"]}


def test_an4(an4_root):
    corpus, files = import_sphinx(an4_root), find_sphinx_files(an4_root)
    assert {name: len(cuts) for name, cuts in corpus.cuts.items()} == {"train": 948, "test": 130}
    assert [len(cuts.speakers) for cuts in corpus.cuts.values()] == [74, 10]
    assert corpus.skipped == {"train": [], "test": []}
    assert corpus.references["train"]["an251-fash-b"] == ["YES"]
    assert sum(map(len, corpus.references["test"].values())) == 773
    assert (files.lexicon.name, files.lm.name, len(files.sources)) == ("an4.dic", "an4.lm", 1082)


def test_transcripts_are_matched_by_id_and_stripped_of_marks(make_sphinx):
    transcripts = ["(c)", "<S>NO</S>(x/bob/B.sph)", "<s> A(2) <sil> GO(12) </s>\t( a )"]
    corpus = import_sphinx(make_sphinx(["x/ann/a", "x/bob/b", "c"], transcripts))
    assert texts(corpus) == {"a": "A GO", "b": "NO", "c": ""}
    assert [cut.supervisions[0].speaker for cut in corpus.cuts["train"]] == ["ann", "bob", "c"]
    assert corpus.references == {"train": {"a": ["A", "GO"], "b": ["NO"], "c": []}}


def test_transcripts_without_ids_are_matched_by_order(make_sphinx):
    root = make_sphinx(["s/1", "s/2"], ["GO A(2)", "NO"])
    assert texts(import_sphinx(root)) == {"1": "GO A", "2": "NO"}
    with pytest.raises(AsrkitError, match="cannot be paired with 2 fileids"):
        import_sphinx(make_sphinx(["s/1", "s/2"], ["GO"]))


@pytest.mark.parametrize("transcripts", [["GO (01)", "NO (01)"], ["NO (b/01)", "GO (a/01)"]])
def test_one_name_in_two_folders(make_sphinx, transcripts):
    corpus = import_sphinx(make_sphinx(["a/01", "b/01"], transcripts))
    assert texts(corpus) == {"a/01": "GO", "b/01": "NO"}


def test_audio_is_found_however_it_is_named(make_sphinx):
    fileids = ["s/a", "./s/b.wav", "s\\c", "S/D", "é/take (1)"]
    audio = ["s/a.FLAC", "s/b.WAV", "s/c.sph", "s/d.raw", "e\u0301/take (1).wav"]
    root = make_sphinx(fileids, ["(a)", "(b)", "(c)", "(d)", "GO (take (1))"], audio)
    cuts = import_sphinx(root).cuts["train"]
    assert list(cuts.ids) == ["a", "b", "c", "D", "take_(1)"]
    assert all(np.allclose(load_waveform(cut, 16000)[16], 0.3, atol=1e-3) for cut in cuts)
    assert find_sphinx_files(root).sources[2:] == [root / "wav" / name for name in audio]


def test_a_fileid_does_not_lead_out_of_the_audio_folder(make_sphinx):
    corpus = import_sphinx(make_sphinx(["s/a", "../other/b"], ["GO (a)", "NO (b)"]))
    assert texts(corpus) == {"a": "GO"} and len(corpus.skipped["train"]) == 1


def test_bad_utterances_are_named_and_the_rest_go_on(make_sphinx):
    bad_audio = ["absent", "empty", "prose"]
    names = ["good", "unsaid", "twice", "twice", "retold", *bad_audio]
    labels = ["good", "twice", "retold", "retold", "unlisted", *bad_audio]
    root = make_sphinx([f"s/{name}" for name in names], [f"GO ({label})" for label in labels])
    folder = root / "wav/s"
    (folder / "absent.wav").unlink()
    soundfile.write(folder / "empty.wav", np.zeros(0), 16000)
    (folder / "prose.wav").write_text("not a recording")
    corpus = import_sphinx(root)
    assert texts(corpus) == {"good": "GO"}
    assert corpus.references["train"] == {label: ["GO"] for label in labels}
    causes = {
        "unsaid": "no line has this id",
        "twice": "listed 2 times",
        "retold": "line 3, 4",
        "unlisted": "line 5",
        "absent": "no such audio",
        "empty": "no samples",
        "prose": "not audio",
    }
    assert sorted(name for name, _ in corpus.skipped["train"]) == sorted(causes)
    assert all(causes[name] in reason for name, reason in corpus.skipped["train"])


def test_a_line_that_lost_its_id_shifts_no_others(make_sphinx, caplog):
    corpus = import_sphinx(make_sphinx(["a", "b", "c"], ["ONE (c)", "TWO", "SIX (b)"]))
    assert texts(corpus) == {"b": "SIX", "c": "ONE"}
    assert "line 2: no utterance id" in caplog.text


def test_files_are_found_from_the_parent_folder_among_clutter(make_sphinx, caplog):
    root = make_sphinx(["s/a"], ["GO (a)"])
    for name in ("._db_train.fileids", "db.ug.lm.gz", "db.lm.DMP", "db.dic", "db_old.fileids"):
        (root / "etc" / name).touch()
    (root.parent / "__MACOSX").mkdir()
    files = find_sphinx_files(root.parent)
    assert (files.lexicon.name, files.fillers, files.lm.name) == ("db.dic", None, "db.ug.lm.gz")
    assert list(import_sphinx(root.parent).cuts) == ["train"]
    assert 'the set "old" is passed over' in caplog.text


@pytest.mark.parametrize("function", [import_sphinx, find_sphinx_files])
def test_wrong_folders_are_explained(make_sphinx, function):
    root = make_sphinx(["s/a"], ["GO (a)"])
    for name, cause in [("absent", "no such folder"), ("wav", "layout"), ("wav/s/a.wav", "a file")]:
        with pytest.raises(AsrkitError, match=cause):
            function(root / name)
    for name, cause in [("db_test", r"db_test\.transcription"), ("other_train", "several")]:
        (root / "etc" / f"{name}.fileids").touch()
        with pytest.raises(AsrkitError, match=cause):
            function(root)


def pair(folder, fileids, transcripts):
    """The corpus has no audio, so all that it lists is left out."""
    (folder / "etc").mkdir()
    (folder / "etc/db_train.fileids").write_text("\n".join(fileids), encoding="utf-8")
    (folder / "etc/db_train.transcription").write_text("\n".join(transcripts), encoding="utf-8")
    corpus = import_sphinx(folder)
    return corpus.references["train"], corpus.skipped["train"]


@settings(derandomize=True, deadline=None)
@given(
    st.dictionaries(st.text("aAé1-", min_size=1), st.lists(st.text("Bç'2", min_size=1))),
    st.randoms(),
)
def test_shuffled_transcripts_find_their_files(tmp_path_factory, references, generator):
    lines = [f"<s> {'(2) '.join(words)} </s> ({name})" for name, words in references.items()]
    generator.shuffle(lines)
    found, skipped = pair(
        tmp_path_factory.mktemp("db"), [f"s/{name}" for name in references], lines
    )
    assert found == references and all("no such audio" in reason for _, reason in skipped)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.lists(st.text("aA/ _.", max_size=4)), st.lists(st.text("aA/ (2)", max_size=6)))
def test_any_lists_give_sound_ids(tmp_path_factory, fileids, labels):
    lines = [f"GO ({label})" for label in labels]
    try:
        references, skipped = pair(tmp_path_factory.mktemp("db"), fileids, lines)
    except AsrkitError:
        return
    names = [name for name, _ in skipped]
    assert len(set(names)) == len(names)
    assert all(name.split() == [name] for name in names)
    assert set(references) <= set(names)
