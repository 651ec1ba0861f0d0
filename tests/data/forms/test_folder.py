import unicodedata

import pytest

from asrkit.data.forms import read_utterances
from asrkit.errors import AsrkitError
from asrkit.io.textgrid import Interval, Tier, format_textgrid
from tests.data.forms.files import assert_skipped, noise, said, sound, spans, write


def test_odd_paths_give_unique_ids_and_places_that_mirror_the_tree(tmp_path):
    places = ["a/01", "b/01", "b/x y", "b/x_y", "Zoë (2)/k=1,[2].v2", "top"]
    for place in places:
        sound(tmp_path / f"{place}.WAV")
        write(tmp_path / f"{place}.TXT", place)
    for hidden in "a/._01.wav", ".DS_Store", "__MACOSX/a/01.wav", ".trash/z.wav":
        write(tmp_path / hidden, b"\0\5\x16\7")
    (tmp_path / "a/loop").symlink_to(tmp_path)
    found = read_utterances(tmp_path)
    assert not found.skipped
    assert {found.places[name]: text for name, (_, text) in said(found).items()} == {
        place: " ".join(place.split()) for place in places
    }
    assert {name: speaker for name, (speaker, _) in said(found).items()} == {
        **{"a/01": "a", "b/01": "b", "b/x_y": "b", "b/x_y_": "b"},
        **{"k=1,[2].v2": "Zoë_(2)", "top": "top"},
    }


def test_transcripts_are_found_under_the_names_that_people_give_them(tmp_path):
    for name in "A", "b", unicodedata.normalize("NFD", "é"), "d", "e", "f":
        sound(tmp_path / "s" / f"{name}.wav")
    files = {"a.txt": "one\u00a0two\n\tthree", "b.wav.txt": "bee", "é.lab": "10 20 30", "d.txt": ""}
    files |= {"e.lab": "0 2000000 HTK\n2000000 4000000 label -3.5", "s.trans.txt": "f shared line"}
    for name, text in files.items():
        write(tmp_path / "s" / name, text)
    texts = {name: text for name, (_, text) in said(read_utterances(tmp_path)).items()}
    assert texts == {
        **{"A": "one two three", "b": "bee", "é": "10 20 30"},
        **{"d": "", "e": "HTK label", "f": "shared line"},
    }


def test_bad_files_are_named_and_their_neighbours_kept(tmp_path, caplog):
    whole = sound(tmp_path / "good.wav").read_bytes()
    write(tmp_path / "cut.wav", whole[:1000])
    write(tmp_path / "prose.wav", "this is text")
    sound(tmp_path / "empty.wav", noise(0))
    for name in "good", "cut", "prose", "empty", "orphan":
        write(tmp_path / f"{name}.txt", f"{name} words")
    sound(tmp_path / "bare.wav")
    sound(tmp_path / "grid.wav")
    write(tmp_path / "grid.TextGrid", "prose")
    found = read_utterances(tmp_path)
    assert list(said(found)) == ["good"]
    assert_skipped(
        found, cut="truncated", prose="not audio", empty="no samples", bare="bare.txt", grid="Praat"
    )
    assert found.references["cut"] == ["cut", "words"]
    assert "orphan.txt" in caplog.text
    assert set(said(read_utterances(tmp_path, needs_text=False))) == {"good", "bare", "grid"}


def test_a_single_file_and_audio_without_text(tmp_path):
    path = sound(tmp_path / "my call.wav")
    assert said(read_utterances(path, needs_text=False)) == {"my_call": ("my_call", None)}
    with pytest.raises(AsrkitError, match=r"my call\.txt"):
        read_utterances(path)
    write(tmp_path / "my call.lab", "hello")
    assert said(read_utterances(path)) == {"my_call": ("my_call", "hello")}
    assert read_utterances(path).places == {"my_call": "my call"}


def grid_corpus(root, place, **tiers):
    sound(root / f"{place}.wav", noise(3))
    given = [Tier(name, [Interval(*each) for each in own]) for name, own in tiers.items()]
    write(root / f"{place}.TextGrid", format_textgrid(given, 9))
    return read_utterances(root)


def test_tiers_are_speakers_and_intervals_are_segments(tmp_path):
    ann, bob = [(0, 1, "hi"), (2, 3.01, "bye")], [(0.5, 2, "hello"), (2, 2.5, " "), (5, 6, "late")]
    found = grid_corpus(tmp_path, "day/talk", Ann=ann, B=bob, notes=[(0, 3, "a noisy room")])
    assert said(found) == {
        "talk-0001": ("Ann", "hi"),
        "talk-0002": ("talk-B", "hello"),
        "talk-0003": ("Ann", "bye"),
    }
    assert list(spans(found).values()) == [(0, 1), (0.5, 2), (2, 3)]
    assert_skipped(found, **{"talk-0004": 'talk.TextGrid, tier "B", interval'})
    assert found.places["talk-0001"] == "day/talk-0001"
    assert found.recording_places == {"talk": "day/talk"}


def test_an_aligners_textgrid_is_one_utterance(tmp_path):
    words, phones = [(0, 1, "sil"), (1, 2, "a"), (2, 3, "cat")], [(1, 2, "AH"), (2, 3, "K")]
    sound(tmp_path / "ann/x.wav", noise(9))
    tiers = [Tier("words", words), Tier("phones", phones)]
    write(tmp_path / "ann/x.TextGrid", format_textgrid(tiers, 9))
    assert said(read_utterances(tmp_path)) == {"x": ("ann", "a cat")}


def test_an_aligned_conversation_is_cut_into_turns(tmp_path):
    ann, bob = [(0, 0.4, "how"), (0.5, 1, "so"), (2.5, 3, "oh")], [(1, 2, "thus")]
    found = grid_corpus(tmp_path, "x", **{"Ann - words": ann, "Bob - words": bob})
    assert list(said(found).values()) == [("Ann", "how so"), ("Bob", "thus"), ("Ann", "oh")]
    assert list(spans(found).values()) == [(0, 1), (1, 2), (2.5, 3)]
