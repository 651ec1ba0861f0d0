from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.syllables import Syllabifier


def test_english_phones(corpora):
    entries = read_dictionary(corpora / "en-us/cmudict.dict.gz")
    syllabify = Syllabifier([entry.phones for entry in entries])
    assert syllabify.vowels == {phone for x in entries for phone in x.phones if phone[0] in "AEIOU"}
    for word in "EH K-S T R AH", "AE T-L AH S", "HH M", "N AY-IY V":
        phones = tuple(word.replace("-", " ").split())
        assert "-".join(map(" ".join, syllabify(phones))) == word


def test_italian_letters():
    words = "casa mano strada ponte lento rosa vino tre pane luna sole mare nove treno e sedici uno"
    words += " vita tavolo tutto matita estate tela topo dito amico come tipo salute"
    syllabify = Syllabifier([tuple(word) for word in words.split()])
    assert syllabify.vowels == set("aeiou")
    assert ["".join(each) for each in syllabify(tuple("contrastare"))] == [
        "con",
        "tras",
        "ta",
        "re",
    ]
