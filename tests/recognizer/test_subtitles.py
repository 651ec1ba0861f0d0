import html
import re

from hypothesis import given, settings
from hypothesis import strategies as st

from asrkit import Transcript, Word
from asrkit.recognizer.transcript_files import format_transcript

TIME = r"(\d\d):([0-5]\d):([0-5]\d),(\d{3})"
TEXTS = ["a", "città", "12", "extraordinary", "<i>", "-->", "{\\an8}", "AT&T", "&amp;", "</font>"]


def format_srt(words):
    return format_transcript("", Transcript(words=tuple(words)), "srt")


def test_the_layout_of_a_file():
    words = [Word(text="AT&T", start=0.25, end=0.9996), Word(text="<b>", start=3661, end=3662.5)]
    assert format_srt(words) == (
        "1\n00:00:00,250 --> 00:00:01,000\nAT&T\n\n2\n01:01:01,000 --> 01:01:02,500\n&lt;b&gt;\n\n"
    )
    assert format_srt([]) == ""


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from(TEXTS), st.sampled_from([0, 0, 0, 0.2, 2]), st.floats(0.05, 1)),
        min_size=20,
        max_size=60,
    )
)
def test_cues_are_short_and_in_order_and_words_stay_text(spoken):
    words, clock = [], 0.0
    for text, pause, length in spoken:
        words.append(Word(text=text, start=clock + pause, end=(clock := clock + pause + length)))
    read, edges = [], []
    for count, cue in enumerate(format_srt(words).split("\n\n")[:-1], 1):
        number, times, *lines = cue.split("\n")
        assert int(number) == count and re.fullmatch(f"{TIME} --> {TIME}", times)
        edges += [60 * int(m) + float(f"{s}.{ms}") for _, m, s, ms in re.findall(TIME, times)]
        assert edges[-1] - edges[-2] <= 7.001 and len(lines) in (1, 2)
        assert not re.search(r"[<>]|\{\\", "".join(lines))
        read += html.unescape(" ".join(lines)).split()
    assert read == [word.text for word in words] and edges == sorted(edges)
