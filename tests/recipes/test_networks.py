"""Networks, sequence training and combination, from a recipe to the commands that use them."""

import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from safetensors.numpy import load_file
from torch import nn

from asrkit import Recognizer, register_node
from asrkit.features.network import registry
from asrkit.model.folder import PARAMETERS, load_model
from asrkit.pipeline.recipes import compose_recipe, to_dataclass
from asrkit.recipe.config import register_schemas
from asrkit.training.nnet import loop
from asrkit.training.nnet.frames import HeldOut
from asrkit.training.nnet.stage import FrameTask
from tests.oracles.gaussians import CPU
from tests.ranks.cluster import run_on_ranks
from tests.recipes.harness import (
    NETWORK_STAGES,
    asrkit,
    audio_of,
    edit_json,
    history,
    network_command,
    products,
    read_json,
    said,
    scores,
    sentences,
)

FRAME_STAGES = "delays", "beliefs", "norms"


@pytest.fixture
def copy(network_run, tmp_path):
    return shutil.copytree(network_run, tmp_path / "out")


def forget(out, step):
    for entry in out.glob(f".cache/{step}-{'?' * 20}"):
        shutil.rmtree(entry)


@pytest.mark.parametrize("stage", NETWORK_STAGES)
def test_each_model_transcribes_what_its_stage_decoded(stage, network_run, tiny_corpus):
    assert scores(network_run, stage)["wer"] < 20
    folder = audio_of(tiny_corpus, "f2-001").parent
    command = "transcribe", network_run / stage / "model", folder, "--speakers", "same"
    output = asrkit(*command).succeeded().output
    decoded = sentences((network_run / stage / "decode/test/hyp.txt").read_text())
    assert list(sentences(output).values()) == [decoded[x] for x in sorted(decoded) if "f2" in x]


def test_every_stage_learns(network_run):
    for stage in FRAME_STAGES:
        first, *_, last = history(network_run, stage)
        assert last["loss"] < first["loss"] and last["held_out_loss"] < first["held_out_loss"]
        assert last["held_out_accuracy"] > 50
    assert len(read_json(network_run / "beliefs/log/training.json")["pretraining"]) == 2
    before, after = (
        load_model(network_run / x / "model", CPU).acoustic.network for x in NETWORK_STAGES[:2]
    )
    assert not torch.equal(before.body.output.weight, after.body.output.weight)
    assert torch.equal(before.log_priors, after.log_priors)
    assert before.log_priors.exp().sum().item() == pytest.approx(1, abs=0.02)


def test_a_combination_is_what_the_lattice_commands_give(network_run, tmp_path):
    parts = (network_run / stage / "decode/test" for stage in ("delays_smbr", "tri3"))
    asrkit("lattice", "union", *parts, "--out", tmp_path / "both").succeeded()
    heard = asrkit("lattice", "best", "--mbr", tmp_path / "both").succeeded().output
    assert sentences(heard) == sentences((network_run / "both/decode/test/hyp.txt").read_text())
    assert not (network_run / "both/model").exists()


def test_a_combination_follows_its_weights_and_is_reported(copy, tiny_corpus):
    poor = "stages.tri1.decode={enabled:true,lm_weight:300}", "stages.both.sources=[tri3,tri1]"
    rates = []
    for weights in "[1,1e-9]", "[1e-9,1]":
        command = network_command(tiny_corpus, copy, *poor, f"stages.both.weights={weights}")
        asrkit(*command, "report=true").succeeded()
        rates.append(scores(copy, "both")["wer"])
    assert rates[0] < 12 < rates[1]
    page = (copy / "report.html").read_text("utf-8")
    assert "Held-out loss per frame" in page and "decoded with norms" in page


class Killed(Exception):
    pass


@pytest.mark.parametrize(
    ("step", "iteration"),
    [("delays", 2), ("delays_smbr", 2), ("beliefs", 4), ("norms", 1), ("beliefs rbm 2", 1)],
)
def test_a_killed_stage_goes_on_within_an_iteration_to_the_same_model(
    step, iteration, copy, network_run, tiny_corpus, monkeypatch
):
    forget(copy, step.replace(" ", "-"))
    command, real = network_command(tiny_corpus, copy, "jobs=1"), loop._Loop._step

    def dying(self, losses):
        progress, every = self._progress, self._config.loop.checkpoint_steps
        if (progress.iteration, progress.step) == (iteration, every + 1):
            raise Killed
        return real(self, losses)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(loop._Loop, "_step", dying)
        asrkit(*command)
    messages = asrkit(*command).succeeded().messages
    assert (
        f"{step}: resuming after step {40 if 'beliefs' in step else 7} of iteration {iteration}"
        in messages
    )
    assert products(copy, NETWORK_STAGES) == products(network_run, NETWORK_STAGES)


@pytest.mark.parametrize("stage", ["delays", "norms"])
def test_a_loss_that_is_no_number_rolls_training_back(stage, copy, tiny_corpus, monkeypatch):
    calls, real, failing = [], FrameTask.loss, {10}

    def loss(self, forward, batch):
        calls.append(None)
        return real(self, forward, batch) * (torch.nan if len(calls) in failing else 1)

    monkeypatch.setattr(FrameTask, "loss", loss)
    forget(copy, stage)
    command = network_command(tiny_corpus, copy, f"until={stage}", "jobs=1")
    assert (
        "by step 14 of iteration 1. Training goes back to step 7"
        in asrkit(*command).succeeded().messages
    )
    assert history(copy, stage)[-1]["rollbacks"] == 1 and scores(copy, stage)["wer"] < 25
    failing = range(10**6)
    forget(copy, stage)
    asrkit(*command).refused(stage, "not a number", "optimizer.learning_rate")


def test_harm_that_a_checkpoint_already_holds_is_undone_too(copy, tiny_corpus, monkeypatch):
    calls, real = [], loop._Loop._step

    def step(self, losses):
        calls.append(loss := real(self, losses))
        if len(calls) == 14:  # the second checkpoint's, which is still finite
            self._task.module.body.hidden[0].weight.data[0, 0] = 3e38
        return loss

    monkeypatch.setattr(loop._Loop, "_step", step)
    forget(copy, "delays")
    outcome = asrkit(*network_command(tiny_corpus, copy, "until=delays", "jobs=1")).succeeded()
    assert re.findall(r"goes back to step (\d+)", outcome.messages) == ["14", "7"]


def test_targets_that_a_crash_cut_short_are_made_again(copy, network_run, tiny_corpus, monkeypatch):
    forget(copy, "delays")
    command, real = network_command(tiny_corpus, copy, "until=delays", "jobs=1"), FrameTask.losses

    def losses(self, forward, iteration, first):
        if iteration == 3:
            raise Killed
        return real(self, forward, iteration, first)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(FrameTask, "losses", losses)
        asrkit(*command)
    next(copy.glob(".cache/*/checkpoint-2/learned.i32")).write_bytes(bytes(40))
    assert "checkpoint is damaged" in asrkit(*command).succeeded().messages
    assert products(copy, ["delays"]) == products(network_run, ["delays"])


def test_a_speaker_with_much_of_the_speech_is_never_held_out():
    lengths, names = np.array([1] * 5 + [30] + [1] * 5), list("abcdefghijk")
    store = SimpleNamespace(speaker_names=names, speakers=np.arange(11), lengths=lengths)
    [held] = np.flatnonzero(HeldOut(store, 0.05).of(store))
    assert lengths[held] == 1


@pytest.mark.parametrize("change", ["stages.sgmm_mmi.decode.enabled=false", "~stages.sgmm_mmi"])
def test_a_combination_that_lacks_a_part_is_left_out(change):
    register_schemas()
    (config := to_dataclass(compose_recipe(["recipe=an4", "out=nowhere", change], ()))).validate()
    assert config.stage_names[-1] == "pnorm"


def test_two_ranks_learn_as_well_as_one(network_run, tiny_corpus, run_copy):
    grown = (
        "stages.beliefs.grow=true",
        "stages.delays.optimizer={name:natural_gradient,learning_rate:0.5}",
    )
    run_on_ranks(2, "-m", "asrkit", *network_command(tiny_corpus, run_copy, "jobs=1", *grown))
    for stage in *NETWORK_STAGES, "both":
        assert scores(run_copy, stage)["wer"] < 25
    ours, theirs = (
        sorted(path.read_bytes() for path in run.glob(".cache/network-frames-*/output/*.i32"))
        for run in (run_copy, network_run)
    )
    assert len(ours) == 6 and ours == theirs


def test_mixed_precision_and_other_criteria_learn_too(copy, network_run, tiny_corpus):
    own = "stages.delays.loop.precision=bfloat16", "stages.delays_smbr.criterion.name=mmi"
    asrkit(*network_command(tiny_corpus, copy, "until=delays_smbr", *own)).succeeded()
    ours, theirs = (history(run, "delays")[-1]["loss"] for run in (copy, network_run))
    assert 0 < abs(ours - theirs) < 0.1 and scores(copy, "delays_smbr")["wer"] < 20


class Convolution(nn.Module):
    def __init__(self, inputs, outputs, taps):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv1d(inputs, 64, taps), nn.GELU(), nn.Conv1d(64, outputs, 1)
        )

    def forward(self, windows):
        return self.layers(windows.mT).mT


def test_a_module_of_ones_own_plugs_in(copy, tiny_corpus, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    own = (
        "stages.delays.network={kind:module,module:mine}",
        "+stages.delays.network.arguments.taps=5",
    )
    command = network_command(tiny_corpus, copy, "until=delays_smbr", *own)
    asrkit(*command).refused('"mine"', "register_node")
    register_node("mine", Convolution)
    asrkit(*command, "stages.delays.network.context=3").refused('"mine"', "is expected", "context")
    asrkit(*command).succeeded()
    assert scores(copy, "delays_smbr")["wer"] < 20
    assert 'module "mine"' in asrkit("info", copy / "delays/model").output
    registry._registered.clear()
    asrkit("info", copy / "delays/model").refused('"mine"', "register_node")


@pytest.mark.parametrize(
    "settings",
    [
        [
            "stages.tri3.vtln={method:search,at_iterations:[2],step:0.1}",
            "stages.tri3.regression.method=mllr",
        ],
        ["final.enabled=true", "corpus.held_out_speakers=1", "stages.tri3.subset.utterances=24"],
        [
            "stages.norms.source=delays_smbr",
            "stages.norms.network.kind=tanh",
            "stages.norms.held_out_share=0",
        ],
    ],
)
def test_any_source_will_do(settings, tiny_corpus, copy):
    asrkit(*network_command(tiny_corpus, copy, "stages.beliefs=null", *settings)).succeeded()
    if "final.enabled=true" in settings:
        assert (copy / "model/graph.safetensors").exists() and scores(copy, "final")["wer"] < 25
        assert "tdnn network" in asrkit("info", copy / "model").output
    else:
        assert max(scores(copy, stage)["wer"] for stage in ("delays_smbr", "norms")) < 25


def test_stages_are_left_out_with_their_sources(copy, tiny_corpus):
    asrkit(
        *network_command(tiny_corpus, copy, "stages.delays=null", "stages.norms.iterations=1")
    ).succeeded()
    assert list(read_json(copy / "results.json")["stages"])[-3:] == ["tri3", "beliefs", "norms"]


def test_the_other_commands_use_the_network_or_say_that_they_cannot(
    network_run, tiny_corpus, tmp_path
):
    model, audio = network_run / "delays_smbr/model", audio_of(tiny_corpus, "f2-001")
    state = torch.get_rng_state()
    recognizer, text = Recognizer.load(model), said(tiny_corpus, "test")["f2-001"]
    assert torch.equal(state, torch.get_rng_state())
    assert [word.text for word in recognizer.align(audio, text).words] == text.split()
    assert "tdnn network, 2 layers of 48" in asrkit("info", model).output
    asrkit("export", "model", model, "--out", tmp_path / "kaldi").refused("a network")
    asrkit("adapt", model, audio.parent, "--unsupervised", "--out", tmp_path / "a").refused(
        "a network"
    )
    tables = set()
    for stage in "tri3", "delays", "delays_smbr":
        command = "export", "log-likelihoods", network_run / stage / "model", audio.parent
        asrkit(*command, "--out", f"ark:{tmp_path / stage}").succeeded()
        tables.add((tmp_path / stage).read_bytes())
    assert len(tables) == 3  # though all three have the same GMM


@pytest.mark.parametrize("recipe", ["an4", "mini_librispeech"])
@pytest.mark.parametrize("kind", ["tdnn", "dbn", "tanh"])
def test_the_recipes_take_any_kind_at_the_papers_sizes(recipe, kind):
    register_schemas()
    overrides = [f"recipe={recipe}", f"stage@stages.dnn={kind}", "sizes=paper", "out=nowhere"]
    (config := to_dataclass(compose_recipe(overrides, ()))).validate()
    assert config.stages["dnn"].network.width == 1024
    assert config.stages["pnorm"].network.subclasses == 15000


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("delays.source=null", "starts from a trained model"),
        ("delays_smbr.source=tri3", "kind mmi"),
        ("delays.network.kind=lstm", "tdnn, sigmoid"),
        ("delays.network.kind=module", "its name"),
        ("delays.network.dropout=1", "less than 1"),
        ("delays.grow=true", "sigmoid, tanh and pnorm"),
        ("delays.pretrain.iterations=1", "for sigmoid layers"),
        ("delays.augment.speeds=[1]", "not 1"),
        ("delays.align.at_iterations=[1]", "Start later"),
        ("delays.iterations=0", "more than 0"),
        ("delays.batch.stride=0", "more than 0"),
        ("delays.loop.precision=half", "bfloat16"),
        ("beliefs.held_out_share=0", "halving"),
        ("beliefs.schedule.average_last=0.1", "stops early"),
        ("both.sources=[tri3]", "two different"),
        ("both.sources=[tri3,later]", "not an earlier stage"),
        ("both.weights=[1]", "for each of its sources"),
        ("beliefs.optimizer.weight_decay=0.2", "erase"),
    ],
)
def test_bad_settings_are_named(setting, cause, tiny_corpus, tmp_path):
    key = "stages." + setting.partition("=")[0].removesuffix(".source")
    asrkit(*network_command(tiny_corpus, tmp_path, f"stages.{setting}")).refused(key, cause)


@pytest.mark.parametrize(
    "change",
    [
        {"network.sizes": lambda old: old[:-1]},
        {"network.sizes": lambda old: old + 1},
        {"network.state.body.output.bias": lambda old: old * np.nan},
        {"network.state.mean": lambda old: old[1:]},
        {"kind": "lstm"},
        {"layers": 3},
        {"width": 10**6},
        {"network.sizes": lambda old: old * 10**9},
        {"network.state.scale": lambda old: old * np.inf},
        {"colour": 3},
    ],
)
def test_a_damaged_network_is_named(change, network_run, tmp_path):
    model = shutil.copytree(network_run / "norms/model", tmp_path / "model")
    arrays = load_file(path := model / "parameters.safetensors")
    if change.keys() <= arrays.keys():
        PARAMETERS.write_arrays(path, arrays | {k: edit(arrays[k]) for k, edit in change.items()})
    else:
        edit_json(model / "model.json", network=read_json(model / "model.json")["network"] | change)
    asrkit("info", model).refused(model, "damaged")
