from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.phones import PhoneSet
from asrkit.lang.pronunciations import Pronunciation
from asrkit.recipe.evaluate.scoring import References


def test_references_lose_their_punctuation_as_training_transcripts_do(tmp_path):
    entries = [Pronunciation(word, ("x",)) for word in ("ONE", "A.")]
    lexicon = Lexicon([*entries, Pronunciation("<sil>", ("SIL",))])
    language = Language(lexicon, PhoneSet.with_positions(["x"], ["SIL"]), 0.5)
    (tmp_path / "text").write_text("u One, - <sil> one a., other!")
    assert References(tmp_path / "text").read(language) == {"u": ["ONE", "one", "A.", "other"]}
