import pytest

from asrkit.data.forms import read_utterances
from asrkit.errors import AsrkitError
from tests.data.forms.files import assert_skipped, noise, said, sound, spans, write

CORPUS = """<?xml version="1.0" encoding="ISO-8859-2"?>
<corpus name="c">
  <speaker-description name="ann"><gender>female</gender></speaker-description>
  <subcorpus name="s"><speaker name="ann"/>
    <recording name="r" audio="a.wav">
      <segment start="0.5" end="1"><orth> Łódź <noise>[um]</noise> a&amp;b </orth></segment>
      <segment name="x" start="1" end="inf" track="1"><speaker name="bob"/>
        <orth><alternatives><orth>this</orth><orth>that</orth></alternatives></orth>
      </segment>
      <segment name="mute"/>
      <segment name="far" start="1" end="9"><orth>a</orth></segment>
    </recording>
  </subcorpus>
</corpus>"""


def test_names_speakers_times_tracks_and_markup(tmp_path):
    sound(tmp_path / "a.wav", noise(2, channels=(2,)))
    write(tmp_path / "part.xml", CORPUS.encode("iso-8859-2"))
    write(tmp_path / "c.xml", '<corpus name="c"><include file="part.xml"/></corpus>')
    found = read_utterances(tmp_path)
    assert said(found) == {"c/s/r/1": ("ann", "Łódź [um] a&b"), "c/s/r/x": ("bob", "this")}
    assert spans(found) == {"c/s/r/1": (0.5, 1), "c/s/r/x": (1, 2)}
    assert [cut.channel for cut in found.cuts] == [[0, 1], 1]
    assert_skipped(found, **{"c/s/r/mute": "part.xml, line 10", "c/s/r/far": "part.xml, line 11"})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE corpus [<!ENTITY a "b">]><corpus>&a;</corpus>', "entities"),
        ('<!DOCTYPE corpus [<!ENTITY a SYSTEM "other.txt">]><corpus>&a;</corpus>', "entities"),
        ('<!DOCTYPE corpus SYSTEM "other.dtd"><corpus>&a;</corpus>', "entities"),
        ('<corpus><include file="c.xml"/></corpus>', "includes itself"),
        ('<corpus><include file="gone.xml"/></corpus>', "no file .*gone.xml"),
        ("<corpus><recording>", "not valid XML"),
        ("<corpus>" + "<subcorpus>" * 200, "nested"),
    ],
    ids=range(7),
)
def test_what_is_unsafe_or_broken_is_refused(text, cause, tmp_path):
    with pytest.raises(AsrkitError, match=f"c.xml, line 1: .*{cause}"):
        read_utterances(write(tmp_path / "c.xml", text))


def test_includes_cannot_multiply(tmp_path):
    for level in range(10):
        includes = f'<include file="{level + 1}.xml"/>' * 10 * (level < 9)
        write(tmp_path / f"{level}.xml", f"<corpus>{includes}</corpus>")
    with pytest.raises(AsrkitError, match="included again"):
        read_utterances(tmp_path / "0.xml")
