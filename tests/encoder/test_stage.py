"""The stage `encoder`: what it learns, stores and reuses, and how it is asked for."""

import shutil

import jiwer
import numpy as np
import pytest
import soundfile
import torch
from safetensors.numpy import load_file

import asrkit as library
from asrkit.features.extractor import FeatureExtractor
from asrkit.model.folder import load_model
from asrkit.pipeline.cache import Artifact
from asrkit.recipe.api import read_settings
from asrkit.recipe.prepare.features import take_subset
from asrkit.recipe.prepare.inputs import Inputs
from asrkit.recipe.sizing import Survey, choose_settings
from asrkit.speech.store import FeatureStore
from asrkit.training.copies import Example
from asrkit.training.encoder.embeddings import EncoderReader
from asrkit.training.gmm.config import SubsetConfig
from asrkit.training.stages import TrainingData
from tests.encoder.runs import ENCODER_STAGES, encoder_command
from tests.ranks.cluster import run_on_ranks
from tests.recipes.harness import asrkit, audio_of, history, products, read_json, said, scores

FROZEN = "stages.tuned=null", "stages.frozen_smbr=null"


def parameters(run, stage):
    return load_file(run / stage / "model/parameters.safetensors")


@pytest.mark.parametrize("stage", ENCODER_STAGES)
def test_it_learns_to_recognise(stage, encoder_run):
    assert scores(encoder_run, stage)["wer"] < 25
    assert stage in (encoder_run / "report.html").read_text()


def test_smbr_raises_its_objective(encoder_run):
    for stage in "tuned", "frozen":
        log = read_json(encoder_run / f"{stage}_smbr/log/training.json")
        before, after = (parameters(encoder_run, x) for x in (stage, f"{stage}_smbr"))
        assert log["iterations"][-1]["held_out_loss"] < log["before"]["held_out_loss"] + 0.02
        assert not np.array_equal(*(x["state.head.mix.weight"] for x in (before, after)))


def test_a_model_holds_only_what_was_trained(encoder_run, random_encoder):
    frozen, tuned = parameters(encoder_run, "frozen"), parameters(encoder_run, "tuned")
    assert not [name for name in frozen if "encoder" in name or "gmm" in name]
    own = {name.partition("network.")[2]: x for name, x in tuned.items() if "encoder" in name}
    original = load_file(random_encoder / "model.safetensors")
    assert {f"encoder.{name}" for name in own} == {x for x in original if ".layers.2." in x}
    changes = [abs(x - original[f"encoder.{name}"]).max() for name, x in own.items()]
    # No step of Adam is much longer than its rate, which for these layers is a twentieth.
    assert min(changes) > 0 and max(changes) < 100 * 0.02 / 20


def test_the_stored_embeddings_give_the_scores_of_the_audio(encoder_run):
    def step(pattern):
        [folder] = encoder_run.glob(f".cache/{pattern}-{'?' * 20}/output")
        return Artifact(folder, "", 0.0)

    system = load_model(encoder_run / "frozen/model").acoustic
    data = TrainingData(step("features-train-as-samples"), copies=(step("embeddings-train"),))
    store, reader = FeatureStore(data.features.folder), EncoderReader(system, data).eval()
    name, frames = store.supervisions([slice(7, 8)])[0].id, int(store.lengths[7])
    found = reader([reader.read(Example(name, 7, 0, frames))], np.arange(frames))
    expected = system.log_likelihoods(store.batch(slice(7, 8), system.device))
    torch.testing.assert_close(found - system.head.log_priors, expected, atol=0.05, rtol=0)


def test_another_head_reuses_the_embeddings(encoder_run, tiny_corpus, random_encoder, tmp_path):
    out = shutil.copytree(encoder_run, tmp_path / "run")
    command = encoder_command(tiny_corpus, out, random_encoder, *FROZEN, "decode.sets=[]")
    steps = asrkit(*command, "stages.frozen.head.blocks=0").succeeded().steps_run
    assert "frozen" in steps and not [x for x in steps if x.startswith(("embeddings", "targets"))]


def test_a_killed_run_goes_on_to_the_same_model(
    encoder_run, tiny_corpus, random_encoder, tmp_path, monkeypatch
):
    out = shutil.copytree(encoder_run, tmp_path / "run")
    for path in [*out.glob(f".cache/frozen-{'?' * 20}"), out / "frozen"]:
        shutil.rmtree(path)
    command = encoder_command(tiny_corpus, out, random_encoder, *FROZEN)
    backward, calls = torch.Tensor.backward, iter(range(75))
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(torch.Tensor, "backward", lambda x: (next(calls), backward(x)))
        asrkit(*command)
    assert "resuming after step 20 of iteration 2" in asrkit(*command).succeeded().messages
    assert products(out, ["frozen/model"]) == products(encoder_run, ["frozen/model"])


def test_two_ranks_train_in_mixed_precision(tiny_corpus, run_copy, random_encoder, encoder_run):
    """The tuned stage is short, since a CPU without bfloat16 takes it ten times as slowly."""
    mixed = "loop.precision=bfloat16", "batch.least_steps=1", "augment.copies=0"
    overrides = [f"stages.tuned.{each}" for each in (*mixed, "decode.enabled=false")]
    overrides += ["stages.tuned_smbr=null", "stages.frozen.batch.frames=400"]
    run_on_ranks(
        2, "-m", "asrkit", *encoder_command(tiny_corpus, run_copy, random_encoder, *overrides)
    )
    first, last = (each["loss"] for each in history(run_copy, "tuned"))
    assert last < first - 0.3
    assert all(scores(run_copy, stage)["wer"] < 25 for stage in ("frozen", "frozen_smbr"))
    ours, alone = (history(run, "frozen")[-1]["loss"] for run in (run_copy, encoder_run))
    assert abs(ours - alone) < 0.3


def test_it_runs_only_on_request_and_then_only_with_its_sources():
    def names(*overrides):
        return read_settings(["recipe=mini_librispeech", "out=unused", *overrides]).stage_names

    assert names()[-1] == "combine" and "encoder" not in names()
    assert names("until=encoder") == ["mono", "tri1", "tri2", "tri3", "encoder"]
    assert names("until=encoder_smbr")[-3:] == ["tri3", "encoder", "encoder_smbr"]
    combined = names("stages.combine.on_request=true", "until=combine")
    assert combined[3:] == ["tri3", "sgmm", "sgmm_mmi", "dnn", "dnn_smbr", "combine"]
    assert names("~stages.encoder") == names()
    assert names("stages.encoder.on_request=false")[-2:] == ["combine", "encoder"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["+stage@stages.more=mmi", "stages.more.source=frozen"], "whose model has no GMM"),
        (["+stage@stages.more=sat", "stages.more.source=frozen_smbr"], "whose model has no GMM"),
        (["stages.frozen.on_request=true"], "needs a stage that runs only on request"),
        (["stages.frozen_smbr.optimizer.name=natural_gradient"], "which a head cannot take"),
        (["stages.frozen.more_corpora=[/no/such/corpus]"], "/no/such/corpus"),
        (["features.frame_shift_ms=20"], "needs audio, in frames of 10 ms"),
        (["features.kind=samples"], "no GMM can take samples"),
        (["stages.frozen.augment.speeds=[1.2]"], "two ends of a range"),
        (["stages.frozen.pretrained.name=/no/such/encoder"], "no such folder"),
    ],
)
def test_a_mistake_is_named_before_any_training(
    overrides, message, tiny_corpus, random_encoder, tmp_path
):
    outcome = asrkit(*encoder_command(tiny_corpus, tmp_path, random_encoder, *overrides))
    assert "mono" not in outcome.refused(message).steps_run


def test_train_builds_on_the_last_gmm_that_there_is_speech_for(
    tiny_corpus, random_encoder, tmp_path
):
    small = {"head": {"width": 48, "blocks": 1}, "batch": {"frames": 800, "least_steps": 25}}
    small |= {"optimizer": {"learning_rate": 0.02}, "augment": {"copies": 0}}
    recognizer = library.train(
        tiny_corpus,
        tmp_path,
        encoder=random_encoder,
        jobs=1,
        overrides={"report": False, "stages": {"encoder": small}},
    )
    assert recognizer.acoustic_model.kind == "encoder"
    stages = list(read_json(tmp_path / "results.json")["stages"])
    assert "tri3" not in stages and "encoder" in stages
    assert scores(tmp_path, "final")["wer"] < 25


def test_more_corpora_are_learned_from_and_may_share_no_id(
    encoder_run, tiny_corpus, random_encoder, tmp_path
):
    out, more = shutil.copytree(encoder_run, tmp_path / "run"), tmp_path / "more/f2"
    more.mkdir(parents=True)
    texts = {name: text for name, text in said(tiny_corpus, "test").items() if "f2" in name}
    for name, text in texts.items():
        shutil.copy(audio_of(tiny_corpus, name), more / f"again-{name}.wav")
        (more / f"again-{name}.txt").write_text(text)
    added = f"stages.frozen.more_corpora=['{more.parent}']", "stages.frozen.batch.least_steps=20"
    command = encoder_command(tiny_corpus, out, random_encoder, *FROZEN, *added)
    steps = asrkit(*command).succeeded().steps_run
    assert "embeddings added 1" in steps and "embeddings train" not in steps
    sizes = {path.stat().st_size for path in out.glob(".cache/frozen-*/*/alignment/alignment.i32")}
    seconds = sum(soundfile.info(path).duration for path in more.glob("*.wav"))
    assert (max(sizes) - min(sizes)) / 4 == pytest.approx(100 * seconds, rel=0.1)
    for path in more.glob("again-f2-001.*"):
        path.rename(more / path.name.removeprefix("again-"))
    asrkit(*command).refused(more.parent, 'the set "test" also has f2-001')


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ([], ["mono", "tri1", "tri2", "encoder"]),
        (["stages.encoder.source=tri1"], ["mono", "tri1", "tri2", "encoder"]),
        (["stages.encoder.source=tri3"], ["mono", "tri1", "tri2", "tri3", "encoder"]),
        (["stages.tri3=null"], ["mono", "tri1", "tri2", "encoder"]),
    ],
)
def test_the_encoder_is_trained_though_the_speakers_say_too_little_for_sat(overrides, expected):
    found = Survey(np.full(300, 2.0), np.full(300, 16000), np.full(300, 2.0), words=500)
    config = read_settings(["recipe=auto_encoder", "corpus.root=.", "out=unused", *overrides])
    fitted = choose_settings(config, found, has_dev=False, has_lexicon=False, has_lm=False)
    assert fitted.stage_names == expected and fitted.stages["encoder"].augment.copies == 2


def test_targets_stay_with_their_audio_when_an_utterance_has_no_features(
    run_copy, tiny_corpus, random_encoder, monkeypatch
):
    def without_the_longest(self, name, warps):
        extractor = FeatureExtractor(self.config.features)
        count = len(FeatureStore(self.features[name].folder).lengths) - 1
        return take_subset(self.cache, self.features[name], extractor, SubsetConfig(count, True))

    monkeypatch.setattr(Inputs, "warped", without_the_longest)
    command = encoder_command(tiny_corpus, run_copy, random_encoder, *FROZEN)
    assert "speech in common" in asrkit(*command).succeeded().steps_run
    assert scores(run_copy, "frozen")["wer"] < 25


def test_it_aligns_the_words_for_a_run_on_phones(
    encoder_run, tiny_corpus, random_encoder, tmp_path
):
    def phones_by(stage):
        out = shutil.copytree(encoder_run, tmp_path / stage)
        on_phones = "phones.enabled=true", f"phones.aligned_by={stage}", "until=mono"
        asrkit(*encoder_command(tiny_corpus, out, random_encoder, *on_phones)).succeeded()
        return (out / "data/train.txt").read_text()

    assert jiwer.wer(*(" ".join(phones_by(x).split()) for x in ("tri3", "frozen"))) < 0.1


def test_the_words_of_more_corpora_join_a_vocabulary_that_the_run_makes(
    tiny_corpus, random_encoder, tmp_path
):
    (more := tmp_path / "more").mkdir()
    shutil.copy(audio_of(tiny_corpus, "f2-001"), more / "other.wav")
    (more / "other.txt").write_text("nineteen")
    settings = "lang.graphemes=true", f"stages.frozen.more_corpora=['{more}']", "decode.sets=[]"
    settings += "stages.frozen.source=mono", "stages.frozen.batch.least_steps=1"
    settings += "stages.frozen.on_request=true", "until=frozen", "estimate_lm.enabled=true"
    asrkit(
        *encoder_command(tiny_corpus, tmp_path / "out", random_encoder, *FROZEN, *settings)
    ).succeeded()
    assert load_model(tmp_path / "out/frozen/model").language.lexicon.find("nineteen")
