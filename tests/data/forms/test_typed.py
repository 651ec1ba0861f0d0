"""Transcripts with labels and time stamps, and as subtitles, Word and ELAN files."""

import random

import docx
import pympi
import pytest

from asrkit import AsrkitError
from asrkit.data.forms import read_utterances
from asrkit.data.forms.typed import joined, read_turns
from tests.data.forms.files import noise, said, sound, spans, write

TURNS = (("Zoe Ann", "Hello, you & me."), ("Adam", "It is 12:30."), ("Zoe Ann", "42"))
VTT = """WEBVTT - a title

NOTE nobody says
this

intro
00:00.500 --> 00:01.000 align:start
<v Zoe Ann>Hello, <i>you</i>
&amp; me.

NOTE nor this

2
00:01.000 --> 00:02.000
<v.loud Adam>It is <00:01.500><c>12:30.</c></v>

00:00:02.000 --> 00:00:02.500
<v Zoe Ann>42
"""
SRT = """1
00:00:00,500 --> 00:00:01,000
{\\an8}Zoe Ann: Hello, <i>you</i>
& me.

2
00:00:01,000 --> 00:00:02,000
- Adam: <font color="red">It is 12:30.</font>

3
00:00:02,000 --> 00:00:02,500
Zoe Ann: 42
"""


@pytest.fixture
def audio(tmp_path):
    return sound(tmp_path / "talk.wav", noise(3))


def turns_of(audio):
    return read_utterances(audio, joins_cues=True).entries["talk"].turns


@pytest.mark.parametrize(
    "form",
    [
        "{name}: {text}",
        "[00:01:{n}0] {name}: {text}",
        "{name} (0{n}:15): {text} #00:0{n}:20-3#",
        "00:0{n}:00 {name}:\n{text}",
        "{n}:00 - {n}:30 {name}: {text}",
        "{name}  {n}:03\n{text}",
        ">> [{name}]: {text}",
    ],
)
def test_labels_and_stamps_are_not_speech(form, audio):
    lines = (form.format(name=name, text=text, n=n) for n, (name, text) in enumerate(TURNS))
    write(audio.with_suffix(".txt"), "\n\n".join(lines))
    assert turns_of(audio) == TURNS


@pytest.mark.parametrize(
    "text",
    [
        "Note: it is late",
        "It was late.\nHe said: go\nHe said: stay",
        "12:30 is late",
        "12:30",
        "0 1 2 3",
        "Psalm 23:4",
    ],
)
def test_what_may_be_read_out_stays(text):
    assert joined(read_turns(text.splitlines())) == (text.replace("\n", " "), ())


def test_timits_own_text_has_no_samples():
    assert joined(read_turns(["0 40141 Don't ask me."]))[0] == "Don't ask me."


@pytest.mark.parametrize(("suffix", "content"), [(".vtt", VTT), (".srt", SRT)])
def test_subtitles_are_segments_to_train_on_and_one_text_to_align(suffix, content, audio):
    write(audio.with_suffix(suffix), content)
    found = read_utterances(audio)
    assert list(said(found).values()) == [(name.replace(" ", "_"), text) for name, text in TURNS]
    assert list(spans(found).values()) == [(0.5, 1), (1, 2), (2, 2.5)]
    assert turns_of(audio) == TURNS
    assert spans(read_utterances(audio.parent, needs_text=False)) == {"talk": (0, 3)}


@pytest.mark.parametrize("has_table", [False, True])
def test_a_word_document_is_its_text(has_table, audio):
    document = docx.Document()
    table = document.add_table(0, 3)
    for number, (name, text) in enumerate(TURNS):
        if has_table:
            for cell, own in zip(
                table.add_row().cells, (f"00:00:0{number}", name, text), strict=True
            ):
                cell.text = own
        else:
            document.add_paragraph(f"{name}:\t").add_run(text).bold = True
    document.save(audio.with_suffix(".docx"))
    assert turns_of(audio) == TURNS


def elan(path):
    file = pympi.Eaf()
    file.add_linguistic_type("ref")
    file.add_linguistic_type("below", "Symbolic_Association", timealignable=False)
    file.add_tier("tx@Z", part="Zoe")
    file.add_tier("English", "below", "tx@Z")
    file.add_tier("ref@A", "ref", part="Adam")
    file.add_tier("tx@A", "below", "ref@A")
    for tier, below, start, text, other in (
        ("tx@Z", "English", 500, "uno", "one"),
        ("ref@A", "tx@A", 1500, "001", "dos"),
    ):
        file.add_annotation(tier, start, start + 500, text)
        file.add_ref_annotation(below, tier, start + 1, other)
    file.to_file(path)
    return path


def test_elans_speakers_are_read_without_their_translations(audio):
    elan(audio.with_suffix(".eaf"))
    found = read_utterances(audio)
    assert list(said(found).values()) == [("Zoe", "uno"), ("Adam", "dos")]
    assert list(spans(found).values()) == [(0.5, 1), (1.5, 2)]


@pytest.mark.parametrize("suffix", [".vtt", ".srt", ".eaf", ".docx"])
def test_a_damaged_file_is_read_or_named(suffix, audio):
    path, rng = audio.with_suffix(suffix), random.Random(0)
    if suffix == ".docx":
        docx.Document().save(path)
    whole = {".vtt": VTT, ".srt": SRT}.get(suffix, "").encode() or (
        elan(path) if suffix == ".eaf" else path
    ).read_bytes()
    named = 0
    for _ in range(60):
        start = rng.randrange(len(whole))
        path.write_bytes(whole[:start] + rng.randbytes(2) + whole[start + rng.randrange(40) :])
        try:
            reasons = [each.reason for each in read_utterances(audio).skipped]
        except AsrkitError as error:
            reasons = [str(error)]
        assert all(str(path) in reason for reason in reasons)
        named += bool(reasons)
    assert named
