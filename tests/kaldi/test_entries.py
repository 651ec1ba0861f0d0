"""Phones that can begin in several states, for which Kaldi has a first state without a pdf."""

import os

import numpy as np
import pytest

from benchmarks.kaldi.interchange import exported, prepare
from benchmarks.kaldi.programs import NO_KALDI, has_kaldi
from tests.recipes.harness import asrkit
from tests.recipes.test_hmms import model_of, own_hmms


@pytest.mark.parametrize("graph", ["--lm", "--graph"])
def test_they_come_back_from_kaldis_files(graph, tiny_corpus, tiny_lm, tmp_path):
    run, system = own_hmms(tiny_corpus), tmp_path / "system"
    asrkit("export", "model", run / "tri1/model", "--out", system).succeeded()
    source = tiny_lm if graph == "--lm" else system / "graph"
    flags = "--lang", system / "lang", graph, source, "--out", tmp_path / "tri1/model"
    asrkit("import", "model", system, *flags).succeeded()
    ours, back = (model_of(each).transitions for each in (run, tmp_path))
    np.testing.assert_array_equal(back.pdfs, ours.pdfs)
    np.testing.assert_array_equal(back.begins_phone, ours.begins_phone)
    np.testing.assert_allclose(back.scores(0.3), ours.scores(0.3), atol=1e-5)


@pytest.mark.skipif(not (os.environ.get("KALDI_BIN") or has_kaldi()), reason=NO_KALDI)
def test_kaldi_decodes_with_them_as_we_do(tiny_corpus, tiny_lm, tmp_path):
    run = own_hmms(tiny_corpus)
    found = exported(prepare(run, tiny_lm, tmp_path), run, "tri1")
    assert all(found.kaldi_words.values()) and found.from_kaldis_features == found.kaldi_words
