from asrkit import Recognizer
from tests.recipes.harness import audio_of, said


def test_a_filled_slot_is_searched_as_by_the_native_engine(k2, tiny_corpus, tiny_run, tmp_path):
    (grammar := tmp_path / "g.jsgf").write_text("public <r> = ($DIGIT | enter | erase | stop)+;")
    digits = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
    audio, found = [audio_of(tiny_corpus, name) for name in said(tiny_corpus, "test")][:3], []
    for backend in "k2", "native":
        recognizer = Recognizer.load(tiny_run / "tri3/model", backend=backend).with_grammar(grammar)
        heard = recognizer.with_class("DIGIT", digits).transcribe(audio)
        found.append([(word.text, word.word_class) for each in heard for word in each.words])
    assert found[0] == found[1] and ("zero", "DIGIT") in found[0]
