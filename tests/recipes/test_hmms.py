"""Topologies and tyings other than the usual ones, from training to every use of a model."""

from functools import cache

import numpy as np
import pytest
import soundfile
import torch

from asrkit import Recognizer
from asrkit.hmm.alignment import phone_segments
from asrkit.lattice.archive import LatticeArchive
from asrkit.model.folder import load_model
from tests.recipes.harness import (
    TINY,
    asrkit,
    audio_of,
    run_tiny,
    said,
    scores,
    sentences,
    set_transcript,
    skipped,
)

OWN_HMMS = TINY.with_name("own_hmms.yaml")
TRI1 = "until=tri1", "stages.mono.decode.enabled=false", "jobs=1"


def own_command(corpus, out, *overrides):
    return "run", f"recipe={OWN_HMMS}", f"corpus.root={corpus}", f"out={out}", "jobs=1", *overrides


@cache
def own_hmms(corpus):
    """The folder of a finished run, which the tests of devices, ranks and Kaldi share."""
    asrkit(*own_command(corpus, out := corpus.with_name("own-hmms"))).succeeded()
    return out


@pytest.fixture
def own_hmms_run(tiny_corpus):
    return own_hmms(tiny_corpus)


def model_of(out, stage="tri1"):
    return load_model(out / stage / "model", torch.device("cpu"))


def test_own_topologies_transcribe_align_and_stream(own_hmms_run, tiny_corpus):
    assert scores(own_hmms_run, "tri1")["best_wer"] < 25
    recognizer, lexicon = (
        Recognizer.load(own_hmms_run / "tri1/model"),
        model_of(own_hmms_run).language.lexicon,
    )
    for name, text in list(said(tiny_corpus, "train").items())[::12]:
        file = audio_of(tiny_corpus, name)
        assert recognizer.transcribe(file).text == text
        assert len(recognizer.align(file, text).phones) == sum(
            next(len(entry.phones) for entry in lexicon.pronunciations if entry.word == word)
            for word in text.split()
        )
        samples, rate = soundfile.read(file, dtype="float32")
        stream = recognizer.stream(sample_rate=rate)
        assert " ".join(each.text for each in stream.feed(samples) + stream.finish()) == text


def test_stored_lattices_know_every_state_in_which_a_phone_begins(own_hmms_run):
    folder, model = own_hmms_run / "tri1/decode/test", model_of(own_hmms_run)
    archive, transitions = LatticeArchive(folder), model.transitions
    np.testing.assert_array_equal(archive.header.transitions.begins_phone, transitions.begins_phone)
    ids = np.concatenate([lattice.alignment for _, lattice in archive])
    assert set(transitions.hmm_states[ids[phone_segments(transitions, ids).starts]]) == {0, 1}
    spelling = {
        entry.word: " ".join(entry.phones) for entry in model.language.lexicon.pronunciations
    }
    phones = sentences(asrkit("lattice", "best", folder, "--unit", "phone").succeeded().output)
    for name, words in sentences((folder / "hyp.txt").read_text()).items():
        spoken = [phone for phone in phones[name].split() if phone != "SIL"]
        assert " ".join(spoken) == " ".join(map(spelling.get, words.split()))


def test_rwths_penalties_stay_fixed_and_fast_speech_skips(corpus_copy, tmp_path):
    name = next(iter(said(corpus_copy, "train")))
    frames = int(100 * soundfile.info(audio_of(corpus_copy, name)).duration)
    set_transcript(corpus_copy, name, "ONE " * (frames // 8))  # its three phones have nine states
    beams = (f"stages.{stage}.align.retry_beam=1000" for stage in ("mono", "tri1"))
    run_tiny(corpus_copy, tmp_path / "out", "hmm=rwth", *beams, *TRI1).succeeded()
    assert not skipped(tmp_path / "out")
    assert scores(tmp_path / "out", "tri1")["best_wer"] < 25
    model = model_of(tmp_path / "out")
    hmms, is_silence = model.transitions, model.language.phones.is_silence
    assert set(hmms.num_hmm_states[is_silence]) == {1}
    assert len(set(hmms.log_probabilities[hmms.is_loop & ~is_silence[hmms.phones]])) == 1


def test_a_models_tying_trains_again_as_a_table(run_copy, tiny_corpus, tmp_path):
    first, table = model_of(run_copy), tmp_path / "system/lang/tying.txt"
    asrkit("export", "model", run_copy / "tri1/model", "--out", tmp_path / "system").succeeded()
    hypotheses = (run_copy / "tri1/decode/test/hyp.txt").read_text()
    command = tiny_corpus, run_copy, f"stages.tri1.tree.table_file={table}", *TRI1
    assert "tri1" in run_tiny(*command).succeeded().steps_run
    np.testing.assert_array_equal(model_of(run_copy).transitions.pdfs, first.transitions.pdfs)
    assert (run_copy / "tri1/decode/test/hyp.txt").read_text() == hypotheses


def test_a_bad_topology_stops_a_run_before_it_starts(tiny_corpus, tmp_path):
    outcome = asrkit(
        *own_command(tiny_corpus, tmp_path, "hmm.topologies.speech.states={1:{to:{1:0.9}}}")
    )
    assert not outcome.refused("hmm.topologies.speech", "state 1 sum to 1.3").steps_run


def test_every_stages_phones_are_checked_before_training(tiny_corpus, tmp_path):
    (path := tmp_path / "questions").write_text("SIL XX\n")
    for stage, cause in ("tri3", 'no phone "XX"'), ("mono", "is a flat start"):
        outcome = run_tiny(
            tiny_corpus, tmp_path / "out", f"stages.{stage}.tree.questions_file={path}"
        )
        assert "features train" not in outcome.refused(cause).steps_run
