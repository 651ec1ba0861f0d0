"""The stage `chain`: what it learns and reuses, and how it is asked for."""

import shutil

import numpy as np
import pytest
import soundfile
import torch

import asrkit as library
from asrkit import Recognizer
from asrkit.features.config import FeatureConfig
from asrkit.features.filters import mel_centres
from asrkit.model.folder import load_model
from asrkit.nnet.batches import warped
from asrkit.nnet.factorized import SemiOrthogonal
from asrkit.pipeline.cache import Artifact
from asrkit.recipe.api import read_settings
from asrkit.recipe.sizing import Survey, choose_settings
from asrkit.speech.store import FeatureStore
from asrkit.training.copies import Example, StoredCopies
from tests.chain.runs import chain_command
from tests.ranks.cluster import run_on_ranks
from tests.recipes.harness import asrkit, audio_of, history, products, read_json, scores


def test_it_learns_to_recognise(chain_run):
    first, last = history(chain_run, "chain")
    assert 0 < last["loss"] < first["loss"] and 0 < last["held_out_loss"] < first["loss"]
    assert scores(chain_run, "chain")["wer"] < 15
    assert "chain" in (chain_run / "report.html").read_text()


def test_it_learns_from_a_flat_start_with_no_gmm(tiny_corpus, tmp_path):
    steps = asrkit(*chain_command(tiny_corpus, tmp_path, "until=flat")).succeeded().steps_run
    assert not {"mono", "targets"} & steps and scores(tmp_path, "flat")["wer"] < 30


def test_a_trained_network_gives_a_head_start_at_another_rate(chain_run, tiny_corpus, tmp_path):
    short = (
        "features.sample_rate=8000",
        "stages.chain.iterations=1",
        "stages.chain.batch.least_steps=1",
    )
    losses = []
    for start in "null", chain_run / "chain/model":
        command = chain_command(tiny_corpus, tmp_path, *short, f"stages.chain.start={start}")
        asrkit(*command).succeeded()
        losses.append(history(tmp_path, "chain")[0]["held_out_loss"])
    assert losses[1] < 0.8 * losses[0]
    assert Recognizer.load(tmp_path / "chain/model").acoustic_model.sample_rate == 16000
    gmm = "--start", chain_run / "tri3/model"
    asrkit("train", tiny_corpus, "--out", tmp_path / "new", *gmm).refused("only from a chain model")


def test_warping_moves_a_peak_by_its_factor():
    centres = torch.tensor(mel_centres(FeatureConfig(mel_bins=80)), dtype=torch.float32)
    banks = -(centres / 1000).log().square().expand(2, 3, -1)
    for factor in 0.8, 1.0, 1.25:
        peaks = centres[warped(banks, centres, factor, factor).argmax(2)]
        assert (abs(peaks / (1000 * factor) - 1) < 0.04).all()


def test_its_projections_are_semi_orthogonal(chain_run):
    model = load_model(chain_run / "chain/model").acoustic
    layers = [each for each in model.modules() if isinstance(each, SemiOrthogonal)]
    assert len(layers) == 3
    for layer in layers:
        values = torch.linalg.svdvals(layer.weight.view(layer._outputs, -1))
        assert values.max() < 1.05 * values.min()


def test_it_is_trained_on_the_features_that_it_decodes(chain_run, tiny_corpus):
    def step(pattern):
        [folder] = chain_run.glob(f".cache/{pattern}-{'?' * 20}/output")
        return Artifact(folder, "", 0.0)

    store = FeatureStore(step("features-train-as-samples").folder)
    name, frames = store.supervisions([slice(7, 8)])[0].id, int(store.lengths[7])
    stored = StoredCopies([step("filter-banks-train")]).read(
        Example(name, 7, 0, frames), range(frames)
    )
    audio = torch.from_numpy(soundfile.read(audio_of(tiny_corpus, name), dtype="float32")[0])
    found = load_model(chain_run / "chain/model").acoustic.inputs([audio]).features.numpy()
    assert found.shape == stored.shape and np.median(abs(found - stored)) < 0.02


def test_a_killed_run_goes_on_to_the_same_model(chain_run, tiny_corpus, tmp_path, monkeypatch):
    out = shutil.copytree(chain_run, tmp_path / "run")
    for path in [*out.glob(f".cache/chain-{'?' * 20}"), out / "chain"]:
        shutil.rmtree(path)
    backward, calls = torch.Tensor.backward, iter(range(85))
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(torch.Tensor, "backward", lambda x: (next(calls), backward(x)))
        asrkit(*chain_command(tiny_corpus, out))
    outcome = asrkit(*chain_command(tiny_corpus, out)).succeeded()
    assert "resuming after step 20 of iteration 2" in outcome.messages
    assert products(out, ["chain/model"]) == products(chain_run, ["chain/model"])


def test_two_ranks_share_one_tree_and_one_denominator(tiny_corpus, run_copy, chain_run):
    command = chain_command(tiny_corpus, run_copy, "stages.chain.batch.chunks=4")
    run_on_ranks(2, "-m", "asrkit", *command)
    ours, alone = (read_json(run / "chain/log/training.json") for run in (run_copy, chain_run))
    assert (ours["pdfs"], ours["denominator"]) == (alone["pdfs"], alone["denominator"])
    assert scores(run_copy, "chain")["wer"] < 15


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["+stage@stages.more=mmi", "stages.more.source=chain"], "whose model has no GMM"),
        (["+stage@stages.more=smbr", "stages.more.source=chain"], "cannot train a chain model"),
        (["stages.chain.start=/no/such/model"], "/no/such/model"),
        (["stages.chain.batch.warps=[1.2,1]"], "two ends of a range"),
        (["stages.chain.aligner=flat"], "does not come from"),
        (["stages.chain.tree.width=3"], "may see only the phone before"),
        (["stages.chain.network.width=8"], "less than a bottleneck"),
        (["stages.chain.criterion.leak=0"], "must be from 1e-5 to 1"),
        (["stages.chain.criterion.tolerance_frames=0"], "Make it 2 or more"),
        (["stages.chain.tree.questions_file=/no/such/file"], "/no/such/file"),
        (["features.frame_shift_ms=20"], "needs audio, in frames of 10 ms"),
    ],
)
def test_a_mistake_is_named_before_any_training(overrides, message, tiny_corpus, tmp_path):
    outcome = asrkit(*chain_command(tiny_corpus, tmp_path, *overrides))
    assert "mono" not in outcome.refused(message).steps_run


def test_train_adds_it_after_the_gmms(tiny_corpus, tmp_path):
    small = {"network": {"layers": 2, "width": 48, "bottleneck": 16, "output_bottleneck": 24}}
    small |= {"batch": {"chunks": 8, "chunk_frames": 90, "least_steps": 120}, "iterations": 1}
    small |= {"optimizer": {"learning_rate": 0.02}, "augment": {"copies": 0}}
    overrides = {"report": False, "stages": {"chain": small}}
    recognizer = library.train(tiny_corpus, tmp_path, network=True, jobs=1, overrides=overrides)
    assert recognizer.acoustic_model.kind == "chain" and scores(tmp_path, "final")["wer"] < 25
    both = "--network", "--encoder", "openai/whisper-base"
    asrkit("train", tiny_corpus, "--out", tmp_path, *both).refused("Choose one")


def test_train_sizes_it_by_the_speech():
    def fitted(hours):
        seconds = np.full(round(360 * hours), 10.0)
        found = Survey(seconds, np.full(len(seconds), 16000), seconds.reshape(6, -1).sum(1), 8000)
        config = read_settings(["recipe=auto_network", "corpus.root=.", "out=unused"])
        return choose_settings(config, found, False, False, False).stages["chain"]

    little, more = fitted(0.5), fitted(5)
    assert little.source == "tri3" and little.tree.leaves < more.tree.leaves
    assert little.network.output_bottleneck <= little.network.width < more.network.width == 640
