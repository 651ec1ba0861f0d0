import json

import numpy as np
import pytest

from asrkit.lang.language import Language
from asrkit.lang.phones import PhoneSet
from tests.oracles.systems import ENTRIES, small_language, word_ids

PHONES = PhoneSet.with_positions(["b", "a", "sil", "a"], ["sil", "noise"])


def spelled(ids):
    return " ".join("_".join(PHONES.phones[index - 1]) for index in ids)


def test_only_silences_also_stand_outside_words():
    assert PHONES.names == ("sil", "noise", "a", "b")
    assert PHONES.size == 1 + 2 * 5 + 2 * 4
    assert sorted(PHONES.ids.values()) == list(range(1, PHONES.size))
    assert spelled(np.flatnonzero(PHONES.at_positions(""))) == "sil_ noise_"
    assert spelled([PHONES.optional_silence]) == "sil_"


@pytest.mark.parametrize(
    ("pronunciation", "expected"),
    [("a", "a_S"), ("a b", "a_B b_E"), ("b a sil b", "b_B a_I sil_I b_E"), ("sil", "sil_S")],
)
def test_encoding_marks_positions(pronunciation, expected):
    assert spelled(PHONES.encode(pronunciation.split())) == expected


def test_masks_are_indexed_by_id():
    edges = PHONES.at_positions("B", "S")
    assert (PHONES.families[0], PHONES.is_silence[0], edges[0]) == (-1, False, False)
    for (name, position), index in PHONES.ids.items():
        assert PHONES.names[PHONES.families[index]] == name
        assert PHONES.is_silence[index] == (name in ("sil", "noise"))
        assert edges[index] == (position in ("B", "S"))


def test_the_table_holds_every_pronunciation_under_its_word():
    language = small_language()
    table, found = language.table, []
    for index, word in enumerate(language.lexicon.words, 1):
        for row in range(*table.word_offsets[index : index + 2]):
            ids = table.phones[slice(*table.phone_offsets[row : row + 2])]
            names = " ".join(language.phones.phones[each - 1][0] for each in ids)
            found.append((word, names, round(float(np.exp(table.scores[row])), 6)))
            assert table.words[row] == index
    assert sorted(found) == sorted(ENTRIES)


def test_only_words_that_are_never_speech_are_fillers():
    language = small_language([*ENTRIES, ("uh", "sil", 0.5), ("uh", "sil x", 0.5)])
    assert language.spell(word_ids(language, "<pause> uh a <pause>")) == ["uh", "a"]


def test_a_language_survives_json():
    language = small_language()
    loaded = Language.from_json(json.loads(json.dumps(language.to_json())))
    assert loaded.phones == language.phones
    assert loaded.lexicon.pronunciations == language.lexicon.pronunciations
    assert loaded.silence_probability == language.silence_probability
