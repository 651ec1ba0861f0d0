import numpy as np
import pytest
import soundfile

from asrkit import Recognizer
from asrkit.decoding.decoder import Decoder
from asrkit.speech import batches
from tests.recipes.harness import audio_of, said


@pytest.mark.parametrize(
    ("rule", "is_divided"),
    [("(ANY)+", True), ("(TEXT)*", True), ("ALL", False), ("[ALL]", False)],
)
def test_only_a_loop_takes_a_long_recording_in_parts(
    tiny_run, tiny_corpus, tmp_path, monkeypatch, rule, is_divided
):
    text = said(tiny_corpus, "test")["f2-001"]
    take, rate = soundfile.read(audio_of(tiny_corpus, "f2-001"))
    copies = int(70 * rate / (len(take) + rate))
    whole = " ".join([text] * copies)
    rule = rule.replace("ANY", " | ".join(text.split())).replace("TEXT", text).replace("ALL", whole)
    (tmp_path / "g.jsgf").write_text(f"#JSGF V1.0;\ngrammar g;\npublic <s> = {rule};\n")
    recognizer = Recognizer.load(tiny_run / "tri1/model").with_grammar(tmp_path / "g.jsgf")
    searched, search = [], Decoder.search
    monkeypatch.setattr(batches, "BATCH_SECONDS", 40.0)
    monkeypatch.setattr(Decoder, "search", lambda d, b: searched.extend(b.lengths) or search(d, b))
    found = recognizer.transcribe(np.tile(np.pad(take, (0, rate)), copies), sample_rate=rate)
    assert found.text == whole
    assert len(searched) == 1 + is_divided
