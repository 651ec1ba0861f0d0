import csv
import io
import json
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asrkit.data.forms import read_utterances
from asrkit.data.forms.table import find_layout, read_rows
from asrkit.errors import AsrkitError
from tests.data.forms.files import assert_skipped, noise, said, sound, spans, write


@pytest.fixture
def read(tmp_path):
    for name in "a", "b", "c":
        sound(tmp_path / "clips" / f"{name}.wav", noise(2))
    return lambda text, **options: read_utterances(write(tmp_path / "t.csv", text), **options)


@pytest.mark.parametrize(
    "text",
    [
        'path,text\na.wav,"x, y"\nb.wav,z',
        "sep=;\nMy recordings\n\nFile Name;Transcript;\nclips\\a.wav;x, y;\n;;\nclips/b.wav;z;",
        "\tpath\tsentence\n0\ta.wav\tx, y\n\tb.wav\tz",
        'wav_filename, wav_filesize, transcript\n"a.wav" , 5, "x,\ny"\n# a note\nb.wav, 5, z',
        "a.wav\tx, y\nb.wav\tz",
        "a|x 1|x, y\nb|z|z",
        '```csv\npath,text\na.wav,"x, y"\nb.wav,z\n```',
        'path,duration,text\na.wav,2000,"x, y"\npath,duration,text\nb.wav,2000,z',
    ],
)
def test_tables_as_people_save_them(read, text):
    found = read(text)
    assert said(found) == {"a": ("a", "x, y"), "b": ("b", "z")}
    assert spans(found) == {"a": (0, 2), "b": (0, 2)}
    assert not found.skipped


def test_common_voices_open_quotation_swallows_no_row(read):
    found = read('client_id\tpath\tsentence\nm\ta.wav\t"Go on\nm\tb.wav\tso\nn\tc.wav\tshe said"')
    assert said(found) == {"a": ("m", '"Go on'), "b": ("m", "so"), "c": ("n", 'she said"')}


def test_rows_that_share_a_file_are_its_segments(read):
    found = read("audio;start;end;text\na.wav;0,5;0:01.25;x\na.wav;1.5;-1;y\nb.wav;;;z")
    assert spans(found) == {"a-0001": (0.5, 1.25), "a-0002": (1.5, 2), "b": (0, 2)}
    assert spans(read("id,audio,offset,duration,text\nu 1,a.wav,0.5,1,x")) == {"u_1": (0.5, 1.5)}


def test_bad_rows_are_named_with_their_lines(read):
    found = read("path,text,speaker\na.wav,x,s\nb.wav,x,s\nb.wav,y,s\nz.wav,x,s\nc.wav,x,y,s\n,x,s")
    assert list(said(found)) == ["a"]
    lines = {"t-line-6": "4 cells", "t-line-7": "names no audio"}
    assert_skipped(found, b="t.csv, line 4", z="t.csv, line 5", **lines)


def test_subfolders_give_speakers_and_places_and_accents_match_either_way(read, tmp_path):
    sound(tmp_path / "all/ann/01.wav")
    sound(tmp_path / unicodedata.normalize("NFD", "all/zoë/01.wav"))
    found = read("all/ann/01.wav\nall/zoë/01.wav", needs_text=False)
    assert said(found) == {"ann/01": ("ann", None), "zoë/01": ("zoë", None)}
    assert found.places["ann/01"] == "ann/01"


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    st.lists(st.text('ab ,;"\t\n|', max_size=8), min_size=1, max_size=4), st.sampled_from(",;\t")
)
def test_what_the_csv_module_writes_is_read_back(tmp_path_factory, texts, delimiter):
    rows, file = [["x.wav", text, "s"] for text in texts], io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows([["path", "text", "speaker"], *rows])
    path = write(tmp_path_factory.getbasetemp() / "round.csv", file.getvalue())
    found = [list(map(str.split, cells)) for _, cells in read_rows(path, find_layout(path))]
    assert found == [list(map(str.split, row)) for row in rows]


def test_an_open_quotation_in_csv_is_named_and_swallows_no_row(read):
    with pytest.raises(AsrkitError, match=r"t.csv, line 2: a quotation runs on"):
        read('path,text\na.wav,"Go on\nb.wav,so"')


def json_lines(*rows):
    return "\n".join(map(json.dumps, rows))


def test_a_nemo_manifest(tmp_path):
    sound(tmp_path / "a.wav", noise(2))
    rows = json_lines(
        {"audio_filepath": "a.wav", "duration": 0.5, "text": "x", "speaker": 0},
        {"audio_filepath": "a.wav", "offset": 1, "duration": 0.75, "text": "y\0"},
        {"audio_filepath": "a.wav", "offset": 1.8, "text": None},
    )
    for path in write(tmp_path / "manifest.json", "# a note\n" + rows + '\n{"audio_'), tmp_path:
        found = read_utterances(path)
        assert said(found) == {"a-0001": ("0", "x"), "a-0002": ("a", "y")}
        assert spans(found) == {"a-0001": (0, 0.5), "a-0002": (1, 1.75)}
        assert_skipped(found, **{"a-0003": "no transcript", "manifest-line-5": "not a whole"})


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
@pytest.mark.parametrize("above", ["", "data"])
def test_of_a_hugging_face_folder_only_train_is_read(tmp_path, caplog, suffix, above):
    for split, name in ("train", "a"), ("test", "b"):
        sound(tmp_path / above / split / f"{name}.wav")
        row = {"file_name": f"{name}.wav", "transcription": split}
        rows = (
            json_lines(row) if suffix == "jsonl" else "\n".join(map(",".join, [row, row.values()]))
        )
        write(tmp_path / above / split / f"metadata.{suffix}", rows)
    assert said(read_utterances(tmp_path)) == {"a": ("a", "train")}
    assert f"test/metadata.{suffix}" in caplog.text
    assert said(read_utterances(tmp_path / above / "test")) == {"b": ("b", "test")}


def test_a_split_is_not_a_speaker(read, tmp_path):
    sound(tmp_path / "train/a.wav")
    sound(tmp_path / "test/b.wav")
    found = read("file_name,text\ntrain/a.wav,x\ntest/b.wav,y")
    assert said(found) == {"a": ("a", "x"), "b": ("b", "y")}


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl", "train/metadata.csv"])
def test_an_unknown_text_column_is_answered_with_the_columns(tmp_path, name):
    rows = "path,frase\na.wav,x" if "csv" in name else json_lines({"path": "a.wav", "frase": "x"})
    sound(write(tmp_path / name, rows).with_name("a.wav"))
    for path in tmp_path / name, tmp_path:
        with pytest.raises(AsrkitError, match=f"{name}: .*its columns are path, frase"):
            read_utterances(path)
