"""Both engines on real speech."""

import numpy as np
import pytest
import torch

from asrkit.decoding.decoder import Decoder
from asrkit.features.batch import Batch
from asrkit.graph.training import training_graphs, with_transitions
from asrkit.io.audio import read_audio
from asrkit.lattice.best_path import Weighting, best_paths
from asrkit.lattice.posteriors import arc_posteriors
from asrkit.model.folder import load_model
from asrkit.search.engine import AlignOptions
from asrkit.search.k2_engine import K2Engine
from asrkit.search.native import NativeEngine
from tests.oracles.engines import total
from tests.oracles.paths import assert_well_formed
from tests.recipes.harness import STAGES, asrkit, audio_of, said, scores


@pytest.fixture(scope="module", params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="module")
def model(k2, an4_run, device):
    return load_model(an4_run / "tri3/model", device)


@pytest.fixture(scope="module")
def transcripts(an4_root):
    """The test set, sorted by speaker."""
    return dict(sorted(said(an4_root, "test").items(), key=lambda item: item[0].split("-")[1]))


@pytest.fixture(scope="module")
def batch(model, an4_root, transcripts):
    waveforms = [read_audio(audio_of(an4_root, name), 16000) for name in transcripts]
    features = model.extractor([torch.tensor(w, device=model.device) for w in waveforms])
    speakers = np.unique([name.split("-")[1] for name in transcripts], return_inverse=True)[1]
    return Batch(*features, speakers)


@pytest.fixture(scope="module")
def decoders(model, an4_run):
    wide = {"beam": 40.0, "lattice_beam": 8.0, "adaptation_beam": 25.0}
    folder = an4_run / "tri3/model"
    return [Decoder.stored_with(model, folder, backend=name, **wide) for name in ("k2", "native")]


@pytest.fixture(scope="module")
def adapted(decoders, batch):
    return decoders[1].scores(batch)[0]


def test_best_paths_have_the_same_words_and_totals(model, decoders, adapted):
    scale, weightings = 1 / decoders[0].config.lm_weight, [decoders[0].header.weighting]
    for pair in zip(*(each.lattices(adapted) for each in decoders), strict=True):
        found, expected = (best_paths(lattice, weightings)[0] for lattice in pair)
        assert found.words.tolist() == expected.words.tolist()
        assert total(found, scale) == pytest.approx(total(expected, scale), rel=1e-5)


def test_lattices_have_the_same_words_and_totals(model, decoders, adapted):
    weighting = Weighting(decoders[0].config.lm_weight, 0.5)
    for *pair, frames in zip(
        *(d.lattices(adapted) for d in decoders), adapted.lengths, strict=True
    ):
        assert_well_formed(pair[0], frames)
        found, expected = (best_paths(lattice, [weighting])[0] for lattice in pair)
        assert found.words.tolist() == expected.words.tolist()
        found, expected = (arc_posteriors(each, 1 / weighting.lm_weight)[1] for each in pair)
        assert found == pytest.approx(expected, rel=1e-3)


def test_adaptation_finds_the_same_transforms(model, decoders, batch, adapted):
    found = decoders[0].scores(batch)[0].features
    change = (adapted.features - model.acoustic.front_end(batch).features).abs().mean()
    assert (found - adapted.features).abs().mean() < 0.02 * change


def test_alignments_are_the_same(model, transcripts, adapted):
    find, moves = model.language.lexicon.find_word, model.transitions.scores(model.loop_scale)
    words = [np.array([*map(find, text.split())]) for text in transcripts.values()]
    graphs = training_graphs(words, model.language, model.transitions)
    graphs, options = [with_transitions(each, moves) for each in graphs], AlignOptions(0.1, 1e3)
    paths = (engine.align(graphs, adapted, options) for engine in (K2Engine(500), NativeEngine()))
    differing = 0
    for found, expected in zip(*paths, strict=True):
        assert total(found, 0.1) == pytest.approx(total(expected, 0.1), rel=1e-6)
        differing += (found.alignment != expected.alignment).sum()
    assert differing < 0.001 * adapted.lengths.sum()


@pytest.mark.timeout(1800)
def test_the_whole_recipe_is_as_accurate(k2, an4_root, an4_run, device, tmp_path):
    settings = f"corpus.root={an4_root}", f"out={tmp_path}", f"device={device}"
    settings += tuple(f"stages.{stage}.decode.enabled=false" for stage in STAGES[:-1])
    asrkit("run", "recipe=an4", *settings, "search.backend=k2", "until=tri3").succeeded()
    found, expected = (scores(out, STAGES[-1])["best_wer"] for out in (tmp_path, an4_run))
    assert found == pytest.approx(expected, abs=1.0)
