"""Recipes with full covariances and with pooled variances."""

import numpy as np
import pytest
import torch

from asrkit import Recognizer
from asrkit.gmm.full import FullGmm
from asrkit.model.folder import load_model
from tests.recipes.harness import (
    asrkit,
    audio_of,
    history,
    run_tiny,
    said,
    scores,
    sentences,
)

KINDS = {"mono": "global", "tri1": "full", "tri2": "state", "tri3": "full"}
EVERY_KIND = [f"stages.{stage}.mixtures.covariance={kind}" for stage, kind in KINDS.items()]


@pytest.fixture(scope="module")
def run(tiny_corpus, tmp_path_factory):
    out = tmp_path_factory.mktemp("covariances")
    run_tiny(tiny_corpus, out, "jobs=1", *EVERY_KIND).succeeded()
    return out


def model_of(run, stage):
    return load_model(run / stage / "model", torch.device("cpu"))


@pytest.mark.parametrize(
    ("stage", "words"),
    [("mono", "globally"), ("tri1", "full"), ("tri2", "by state"), ("tri3", "full")],
)
def test_each_kind_trains_decodes_and_is_stored(run, stage, words):
    assert words in model_of(run, stage).acoustic.gmm.describe()
    assert scores(run, stage)["wer"] < 30


def test_both_passes_have_learnt_correlations(run):
    model = model_of(run, "tri3")
    for gmm in model.acoustic.gmm, model.acoustic.adaptation.unadapted:
        assert isinstance(gmm, FullGmm)
        assert gmm.factors.tril(-1).abs().amax((1, 2)).median() > 0


def test_a_stage_is_diagonal_until_its_mixtures_have_grown(tiny_corpus, tiny_run, run_copy):
    run_tiny(
        tiny_corpus, run_copy, "stages.tri1.mixtures.covariance=full", "until=tri1"
    ).succeeded()
    full, diagonal = history(run_copy, "tri1"), history(tiny_run, "tri1")
    assert full[:2] == diagonal[:2]
    assert full[2]["gain"] > diagonal[2]["gain"] + 1


def test_transcribe_gives_the_words_of_the_recipe(run, tiny_corpus):
    decoded = sentences((run / "tri1/decode/test/hyp.txt").read_text())
    recognizer = Recognizer.load(run / "tri1/model")
    names = list(said(tiny_corpus, "test"))
    same = [recognizer.transcribe(audio_of(tiny_corpus, n)).text == decoded[n] for n in names]
    assert np.mean(same) > 0.5  # one file alone is normalised by less speech
    adapted = asrkit("transcribe", run / "tri3/model", audio_of(tiny_corpus, names[0]))
    assert said(tiny_corpus, "test")[names[0]] in adapted.succeeded().output


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["mixtures.covariance=tied"], "diagonal, full, state, global"),
        (["mixtures.diagonal_prior=-1"], "stages.tri1.mixtures.diagonal_prior"),
        (["mixtures.covariance=full", "iterations=1"], "2 iterations or more"),
    ],
)
def test_bad_settings_are_refused(tiny_corpus, tmp_path, settings, message):
    run_tiny(tiny_corpus, tmp_path, *(f"stages.tri1.{each}" for each in settings)).refused(message)
