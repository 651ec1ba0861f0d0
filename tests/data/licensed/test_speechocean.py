"""speechocean762 is free, but is imported as the licensed corpora are: from lists."""

import numpy as np
import pytest
import soundfile

from asrkit.errors import AsrkitError
from tests.data.licensed.speech import write


def add_set(root, name, speakers):
    """As published: tabs, and paths from the corpus's root."""
    tables = {"wav.scp": "", "text": "", "utt2spk": "", "spk2age": ""}
    for speaker in map("{:04}".format, speakers):
        path = write(root / f"WAVE/SPEAKER{speaker}/0{speaker}0011.WAV", b"")
        soundfile.write(path, np.sin(np.arange(8000) / 9) / 2, 16000, format="WAV")
        tables["wav.scp"] += f"{path.stem}\t{path.relative_to(root)}\n"
        tables["text"] += f"{path.stem}\tWE CALL IT BEAR\n"
        tables["utt2spk"] += f"{path.stem} {speaker}\n"
        tables["spk2age"] += f"{speaker}\t{int(speaker) + 5}\n"
    for file, text in tables.items():
        write(root / name / file, text)
    write(root / "resource/lexicon.txt", "WE\tW IY0\n")


def test_its_two_sets_and_its_lexicon_are_found_below_the_download(tmp_path, imported):
    add_set(tmp_path / "speechocean762", "train", range(10))
    add_set(tmp_path / "speechocean762", "test", [11])
    corpus = imported("speechocean", tmp_path)
    assert corpus.said("test") == {"000110011": "WE CALL IT BEAR"}
    assert len(corpus.speakers("train")) == 10
    assert corpus.files.lexicon.read_text().split() == ["WE", "W", "IY"]


def test_without_test_a_fifth_of_the_speakers_is_tested_on(tmp_path, imported):
    with pytest.raises(AsrkitError, match=r"train/wav\.scp"):
        imported("speechocean", tmp_path)
    add_set(tmp_path, "train", range(10))
    train, test = map(imported("speechocean", tmp_path).speakers, ("train", "test"))
    assert (len(train), len(test), len(train | test)) == (8, 2, 10)
