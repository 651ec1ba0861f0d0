"""Dict and lang directories, with each shape of L.fst that Kaldi's scripts write."""

from math import log

import pytest

from asrkit.kaldi.lang import read_dict, read_lang
from asrkit.lang.dictionary import read_dictionary
from tests.recipes.harness import asrkit, read_json, run_tiny

PHONES = ["SIL", *(f"{name}_{mark}" for name in ("SIL", "SPN", "a", "b") for mark in "BEIS")]
ENTRIES = [
    ("!SIL", ("SIL",), 1.0),
    ("<UNK>", ("SPN",), 1.0),
    ("ab", ("a", "b"), 1.0),
    ("ab", ("a", "b", "b"), 0.25),
    ("é", ("a",), 1.0),
]
PAUSES = [0.1, 0.2, 0.3, 0.4, 0.6]


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, "utf-8")
    return folder


def table(symbols):
    return "".join(f"{symbol} {number}\n" for number, symbol in enumerate(["<eps>", *symbols]))


def marked(phones):
    marks = "S" if len(phones) == 1 else "B" + "I" * (len(phones) - 2) + "E"
    return [f"{phone}_{mark}" for phone, mark in zip(phones, marks, strict=True)]


def lexicon_fst(opening, hubs, endings):
    """A word leaves each hub, given as (state, factor), and ends by `endings(its number)`."""
    lines, free = list(opening), 10
    for number, (word, phones, probability) in enumerate(ENTRIES):
        first, *rest = marked(phones)
        lines += [f"{hub} {free} {first} {word} {-log(probability * f)}" for hub, f in hubs]
        lines += [f"{free + i} {free + i + 1} {phone} <eps>" for i, phone in enumerate(rest)]
        free += len(rest) + 1
        lines += [f"{free - 1} {to} {label} <eps> {-log(p)}" for to, label, p in endings(number)]
    return "\n".join(lines)


def lang_with(folder, files):
    usual = {
        "phones.txt": table([*PHONES, "#0", "#1"]),
        "words.txt": table(["!SIL", "<UNK>", "ab", "é", "#0", "<s>", "</s>"]),
        "phones/silence.csl": "1:2:3:4:5:6:7:8:9\n",
        "phones/optional_silence.int": "1\n",
        "oov.txt": "<UNK>\n",
    }
    lang = read_lang(fill(folder, usual | files))
    assert (lang.silences, lang.unknown_word) == (("SIL", "SPN"), "<UNK>")
    return lang


@pytest.mark.parametrize("name", ["L.fst", "L_disambig.fst"])
def test_one_chance_of_a_pause(tmp_path, name):
    opening = [f"0 1 <eps> <eps> {-log(0.7)}", f"0 2 <eps> <eps> {-log(0.3)}", "1"]
    plain = ["2 1 SIL <eps>"]
    opening += plain if name == "L.fst" else ["2 3 SIL <eps>", "3 1 #1 <eps>", "1 1 #0 #0"]
    text = lexicon_fst(opening, [(1, 1)], lambda _: [(1, "<eps>", 0.7), (2, "<eps>", 0.3)])
    lang = lang_with(tmp_path, {name: text})
    assert sorted(lang.lexicon.pronunciations) == ENTRIES
    assert (lang.silence_probability, lang.pauses) == (0.3, None)


def test_a_chance_for_each_word(tmp_path):
    opening = [f"0 1 <eps> <eps> {-log(0.01)}", f"0 2 SIL <eps> {-log(0.99)}", "1 2.0", "2 -0.5"]
    text = lexicon_fst(
        opening,
        [(1, 0.8), (2, 1.7)],
        lambda i: [(1, "<eps>", 1 - PAUSES[i]), (2, "SIL", PAUSES[i])],
    )
    lang = lang_with(tmp_path, {"L.fst": text})
    pauses = dict(zip(lang.lexicon.pronunciations, lang.pauses, strict=True))
    assert pauses == dict(zip(ENTRIES, PAUSES, strict=True))
    assert lang.silence_probability == 0.3  # not the 0.99 of the start


def test_no_optional_silence(tmp_path):
    text = lexicon_fst(["0"], [(0, 1)], lambda _: [(0, "<eps>", 1)])
    lang = lang_with(tmp_path, {"L.fst": text})
    assert sorted(lang.lexicon.pronunciations) == ENTRIES
    assert lang.silence_probability < 1e-5


def test_the_list_stands_in_for_an_unusual_l(tmp_path, caplog):
    """As when <UNK> is a loop of phones."""
    text = lexicon_fst(["0", "10 10 a_I <eps>"], [(0, 1)], lambda _: [(0, "<eps>", 1)])
    lines = ["<eps> <eps> SIL", *(" ".join([w, w, *marked(phones)]) for w, phones, _ in ENTRIES)]
    lang = lang_with(tmp_path, {"L.fst": text, "phones/align_lexicon.txt": "\n".join(lines)})
    assert [entry[:2] for entry in lang.lexicon.pronunciations] == [e[:2] for e in ENTRIES]
    assert "no probabilities" in caplog.text


@pytest.fixture
def dict_folder(tmp_path):
    lexicon = "".join(f"{word} {p} {' '.join(phones)}\n" for word, phones, p in ENTRIES)
    files = {"silence_phones.txt": "SPN\nSIL\n", "optional_silence.txt": "SIL\n"}
    return fill(
        tmp_path / "dict", files | {"nonsilence_phones.txt": "a b\n", "lexiconp.txt": lexicon}
    )


def test_a_dict_directory_gives_a_lexicon_and_overrides(dict_folder, tmp_path):
    assert read_dict(dict_folder).silences == ("SIL", "SPN")
    asrkit("import", "dict", dict_folder, "--out", tmp_path / "out").succeeded()
    assert read_dictionary(tmp_path / "out/lexicon.txt") == ENTRIES


def test_a_phone_that_is_not_listed_is_named_with_its_line(dict_folder, tmp_path):
    fill(dict_folder, {"nonsilence_phones.txt": "a\n"})
    outcome = asrkit("import", "dict", dict_folder, "--out", tmp_path / "out")
    outcome.refused("lexiconp.txt, line 3", '"b"', "nonsilence_phones.txt")


def test_the_wrong_kind_of_directory_is_named(dict_folder, tmp_path):
    asrkit("import", "lang", dict_folder, "--out", tmp_path / "out").refused("no words.txt")
    asrkit("import", "dict", tmp_path / "none", "--out", tmp_path / "out").refused("no such folder")


def test_a_recipe_trains_with_what_a_lang_directory_gives(
    written, system_of, tiny_corpus, tmp_path
):
    system = system_of("mono")
    noise = ("[noise,'x']", 1.0, [f"{system.phones[0]}_S"])
    lang = written(system._replace(lexicon=[*system.lexicon, noise])) / "data/lang"
    fill(lang, {"oov.txt": noise[0]})
    asrkit("import", "lang", lang, "--out", out := tmp_path / "words").succeeded()
    overrides = (out / "overrides.txt").read_text().split()
    assert {"hmm.states=3", "hmm.silence_states=5"} < set(overrides)
    settings = f"lexicon={out / 'lexicon.txt'}", "until=mono", "jobs=1", *overrides
    run_tiny(tiny_corpus, tmp_path / "run", *settings).succeeded()
    entries = read_json(tmp_path / "run/mono/model/lexicon.json")["pronunciations"]
    assert {entry[0] for entry in entries} == {entry[0] for entry in [*system.lexicon, noise]}
