"""Each kind of model streams as itself, or says that it does not."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from asrkit import Recognizer
from asrkit.model.folder import load_model
from tests.recipes.harness import audio_of, said

STORED = Path(__file__).parents[1] / "recognizer/stored"


def streamed_scores(model, acoustic, samples):
    """Block by block under the last mean, and the features that they are the scores of."""
    inputs = acoustic.inputs([torch.from_numpy(samples)])
    stream, parts = acoustic.stream(model.pause_pdfs), []
    stream.extend(inputs.features[:, : model.extractor.dimension].numpy())
    for start in range(0, len(stream), 10):
        scores, frames = stream.scores(start, min(start + 10, len(stream)))
        parts.append(scores.block(slice(frames.start, frames.stop)))
    normalized = torch.from_numpy(stream.mean.normalized(inputs.features.numpy()))
    return torch.cat(parts), inputs.with_features(normalized)


@pytest.fixture(scope="module")
def samples(tiny_corpus):
    return soundfile.read(audio_of(tiny_corpus, "f2-001"), dtype="float32")[0]


@pytest.mark.parametrize("kind", ["v1", "v5-tdnn", "v5-pnorm"])
def test_a_streams_scores_are_the_models_own(kind, samples, tiny_corpus, caplog):
    model = load_model(STORED / kind)
    found, normalized = streamed_scores(model, model.acoustic, samples)
    np.testing.assert_allclose(
        found, model.acoustic.log_likelihoods(normalized).detach(), atol=0.01
    )
    stream = Recognizer.load(STORED / kind).stream()
    ended = [*stream.feed(samples), *stream.finish()]
    assert " ".join(each.text for each in ended) == said(tiny_corpus, "test")["f2-001"]
    assert not caplog.text


def test_an_sgmm_streams_as_itself_unless_it_needs_adapted_features(samples, caplog):
    model = load_model(STORED / "v4")
    adapted, gmms = model.acoustic, model.acoustic.gmms
    plain = adapted.changed(gmms=gmms.changed(adaptation=replace(gmms.adaptation, unadapted=None)))
    found, normalized = streamed_scores(model, plain, samples)
    np.testing.assert_allclose(found, plain.log_likelihoods(normalized).detach(), atol=0.01)
    assert not caplog.text
    found, normalized = streamed_scores(model, adapted, samples)
    np.testing.assert_allclose(found, gmms.log_likelihoods(normalized), atol=0.01)
    assert caplog.text.count("the GMM scores streams") == 1


def test_an_sgmm_says_when_its_gmm_scores_a_short_file(samples, caplog):
    Recognizer.load(STORED / "v4").transcribe(samples, sample_rate=16000)
    assert "the GMM scores" in caplog.text
