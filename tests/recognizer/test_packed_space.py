import pickle
import shutil

import pytest

from asrkit import Recognizer
from asrkit.lm.arpa import read_arpa
from asrkit.lm.arpa_writer import write_arpa
from asrkit.lm.packed import PackedLm
from asrkit.model.folder import GRAPH_FILE, LM_FILE, PACKED_LM_FILE
from tests.recipes.harness import asrkit


@pytest.fixture
def folder(tiny_run, tiny_corpus, tmp_path, monkeypatch):
    """A model with only a packed LM, which `lm.arpa` beside it has too."""
    monkeypatch.setenv("ASRKIT_CACHE", str(tmp_path / "cache"))
    left_out = shutil.ignore_patterns(GRAPH_FILE, LM_FILE, ".*")
    folder = shutil.copytree(tiny_run / "tri1/model", tmp_path / "model", ignore=left_out)
    packed = PackedLm.of(read_arpa(tiny_corpus / "etc/synthetic.lm"))
    packed.write(folder / PACKED_LM_FILE)
    write_arpa(packed.unpack(), tmp_path / "lm.arpa")
    return folder


@pytest.fixture
def audio(tiny_corpus):
    return tiny_corpus / "wav/test/f2/f2-001.wav"


def fail(*arguments):
    raise AssertionError("this is not needed")


@pytest.mark.parametrize("backend", ["auto", "native"])
def test_it_decodes_as_its_arpa_file_does_and_is_compiled_once(folder, audio, backend, monkeypatch):
    given = Recognizer.load(folder, backend="tree" if backend == "auto" else backend)
    expected = given.with_lm(folder.with_name("lm.arpa")).transcribe(audio).text
    assert expected and Recognizer.load(folder, backend=backend).transcribe(audio).text == expected
    monkeypatch.setattr(PackedLm, "unpack", fail)
    monkeypatch.setattr("asrkit.decoding.decoder.build_tree", fail)
    assert expected in asrkit("transcribe", folder, audio, "--backend", backend).succeeded().output


def test_other_words_and_alignment_do_without_it(folder, audio, monkeypatch):
    text = Recognizer.load(folder).transcribe(audio).text
    monkeypatch.setattr("asrkit.decoding.packed_space.PackedSpace.compiled", fail)
    recognizer = Recognizer.load(folder).with_search(beam=14)
    assert recognizer.align(audio, text).words
    assert recognizer.with_grammar([text]).transcribe(audio).text == text
    assert recognizer.with_lm(folder.with_name("lm.arpa"))._space.graph is not None


def test_saving_and_pickling_keep_it(folder, audio, tmp_path):
    recognizer = Recognizer.load(folder)
    expected = recognizer.transcribe(audio).text
    shutil.rmtree(folder)
    pickle.loads(pickle.dumps(recognizer)).save(tmp_path / "saved")
    assert Recognizer.load(tmp_path / "saved").transcribe(audio).text == expected
