import json
from pathlib import Path

import pytest

from tests.recipes.harness import asrkit

FILES = {
    "ref": "a The cat sat\nb on a mat\nc yes\n",
    "hyp": "a the bat sat\nb on mat now\nc YES\n",
    "utt2spk": "a ann\nb bob\nc ann\nunused cy\n",
    "hyp.CTM": ";; out of order\n"
    "a 1 0.5 0.1 bat 0.6\na 1 0 0.1 the 0.9\na 1 10 0.1 sat 0.6\n"
    "b 1 0 0.1 on 0.7\nb 1 1 0.1 mat 0.8\nb 1 2 0.1 now 0.1\nc 1 0 0.1 yes 1 lex ann\n",
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(**FILES)


def write(**texts):
    for name, text in texts.items():
        Path(name).write_text(text, encoding="utf-8")


def lines(arguments):
    return asrkit("score", *arguments.split()).succeeded().output.splitlines()


def report(arguments):
    return json.loads(*lines(f"{arguments} --format json"))


def test_details_and_speakers_come_before_the_totals():
    assert lines("ref hyp --details --speakers utt2spk") == [
        *("a", "REF the cat sat", "HYP the bat sat", "        S", ""),
        *("b", "REF on a mat *", "HYP on * mat now", "       D     I", ""),
        "speaker  sentences  words  substituted  deleted  inserted     WER",
        "ann              2      4            1        0         0  25.00%",
        "bob              1      3            0        1         1  66.67%",
        "",
        *lines("ref hyp"),
    ]


@pytest.mark.parametrize("unit", ["word", "char"])
def test_punctuation_is_not_scored(unit):
    write(
        ref="a “One, — three.” (dogs’) [noise], ¿Qué? 好。", hyp="a ONE THREE dogs' [noise] qué 好"
    )
    assert report(f"ref hyp --unit {unit}")["wer"] == report(f"hyp ref --unit {unit}")["wer"] == 0
    write(**{"hyp.ctm": "a 1 0 1 One, 0.9\na 1 1 1 - 0.1\na 1 2 1 two. 0.5"})
    assert report(f"ref hyp.ctm --unit {unit}")["confidence_auc"] == 1


def test_marks_that_make_another_word_are_scored():
    write(ref="a we'll 50% C# -3 .5 [noise] <unk>", hyp="a well 50 C 3 5 noise unk")
    assert report("ref hyp")["substitutions"] == 7


def test_characters_ignore_spaces_and_case():
    write(ref="a 你好 世界 Ab", hyp="a 你 好世间aB")
    expected = "CER 16.67% (1 of 6 characters: 1 substituted, 0 deleted, 0 inserted)"
    assert lines("ref hyp --unit char")[0] == expected


def test_phones_keep_their_case():
    write(ref="a s S", hyp="a s s")
    assert lines("ref hyp --unit phone")[0].startswith("PER 50.00% (1 of 2 phones")


def test_a_lexicon_turns_words_into_phones():
    write(ref="a TWO Zork t", hyp="a too zork tea", lex="two t u\ntwo(2) t @\ntoo t u\ntea t\n")
    outcome = asrkit("score", "ref", "hyp", "--unit", "phone", "--lexicon", "lex").succeeded()
    assert outcome.output.startswith("PER 25.00% (1 of 4 phones: 1 substituted")
    assert outcome.messages.endswith("one phone each: t, zork\n")


def test_a_ctm_file_scores_as_its_text_and_adds_the_auc():
    *totals, auc = lines("ref hyp.CTM")
    assert totals == lines("ref hyp") and auc.startswith("AUC 0.950")
    assert report("ref hyp.CTM --unit char")["confidence_auc"] == pytest.approx(0.95)
    write(**{"hyp.CTM": FILES["hyp.CTM"].replace(" 0.7", "")})
    assert lines("ref hyp.CTM") == totals


def test_the_two_channels_of_a_call_are_scored_turn_by_turn():
    first = "a 1 0 0.4 how 0.9\na 1 0.5 0.4 are 0.9\na 1 1 0.4 you 0.9\na 1 4 0.4 food 0.1\n"
    second = "a 2 0.8 0.4 very 0.9\na 2 1.3 0.4 well 0.9\n"
    write(ref="a how are you very well good", **{"hyp.ctm": first + second})
    found = report("ref hyp.ctm")
    assert (found["substitutions"], found["deletions"], found["confidence_auc"]) == (1, 0, 1)


def test_speakers_are_resampled_whole():
    names = [(f"{speaker}-{take}", speaker) for speaker in range(20) for take in range(10)]
    write(
        ref="".join(f"{name} a\n" for name, _ in names),
        hyp="".join(f"{name} {'b' if speaker < 3 else 'a'}\n" for name, speaker in names),
        utt2spk="".join(f"{name} {speaker}\n" for name, speaker in names),
    )
    command = "ref hyp --interval --against ref"
    apart, whole = report(command), report(f"{command} --speakers utt2spk")
    assert whole["interval"][0] < apart["interval"][0] < 15 < apart["interval"][1]
    assert apart["against"]["p_value"] < 0.001 and whole["against"]["p_value"] > 0.05
    assert report(command) == apart
    assert lines(command)[-1].startswith("Difference +15.00 (95% interval +10.")
    assert "fewer than 20" not in asrkit("score", *command.split()).messages


@pytest.mark.parametrize(
    ("text", "arguments", "cause"),
    [
        ("a 1 0 the", "ref bad.ctm", "line 1: only 4 of 5"),
        ("a 1 0,5 1 the", "ref bad.ctm", 'line 1: the start "0,5"'),
        ("a 1 0 1 the nan", "ref bad.ctm", 'line 1: the confidence "nan"'),
        ("", "bad.ctm hyp", "only be the hypothesis"),
        ("z word", "ref hyp --against bad", "ids: z"),
        ("ann a c", "ref hyp --speakers bad", "line 1"),
        ("a ann\na bob", "ref hyp --speakers bad", "line 2"),
        ("a ann", "ref hyp --speakers bad", "references: b, c"),
    ],
)
def test_bad_files_are_named(text, arguments, cause):
    write(**{"bad": text, "bad.ctm": text})
    asrkit("score", *arguments.split()).refused("bad", cause)


def test_a_lexicon_is_never_passed_over_in_silence():
    asrkit("score", "ref", "hyp", "--lexicon", "ref").refused("--unit phone")


def test_attributes_of_one_name_long_numbers_and_other_speakers(tmp_path):
    people = [f"s{n}" for n in range(8)]
    write(ref="".join(f"{x} a\n" for x in people), who="".join(f"{x} {x}\n" for x in people))
    (tmp_path / "x").mkdir()
    write(day="".join(f"{x} 2024010{x[1]}\n" for x in people), other="S0 f", **{"x/day": "s0 1"})
    by = report("ref ref --speakers who --by day --by x/day")["by"]
    assert list(by) == ["day", "x/day"] and next(iter(by["day"])) == "20240100 to 20240101"
    asrkit("score", "ref", "ref", "--speakers", "who", "--by", "other").refused("other", '"s0"')
