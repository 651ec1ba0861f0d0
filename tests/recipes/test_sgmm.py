"""SGMMs and discriminative training, from a recipe to the commands that use their models."""

import shutil

import numpy as np
import pytest
from safetensors.numpy import load_file

from asrkit import Recognizer
from asrkit.acoustic.interface import FirstPass
from asrkit.features.batch import Batch
from asrkit.model.folder import PARAMETERS, load_model
from asrkit.training.sequence import stage as sequence_stage
from tests.devices.test_recipe import Stopped, stopping_in
from tests.oracles.gaussians import CPU, Entries, floats
from tests.ranks.cluster import run_on_ranks
from tests.recipes.harness import (
    LATER_STAGES,
    SEQUENCE_STAGES,
    SGMM_STAGES,
    asrkit,
    audio_of,
    edit_json,
    history,
    products,
    read_json,
    said,
    scores,
    sentences,
    set_transcript,
    sgmm_command,
)


@pytest.fixture
def copy(sgmm_run, tmp_path):
    return shutil.copytree(sgmm_run, tmp_path / "out")


def curve(out, stage):
    return [
        row["log_likelihood" if stage in SGMM_STAGES else "objective"]
        for row in history(out, stage)
    ]


@pytest.mark.parametrize("stage", LATER_STAGES)
def test_each_model_transcribes_what_its_stage_decoded(stage, sgmm_run, tiny_corpus):
    assert scores(sgmm_run, stage)["wer"] < 12
    folder = audio_of(tiny_corpus, "f2-001").parent
    command = "transcribe", sgmm_run / stage / "model", folder, "--speakers", "same"
    heard = sentences(asrkit(*command).succeeded().output)
    decoded = sentences((sgmm_run / stage / "decode/test/hyp.txt").read_text())
    assert list(heard.values()) == [decoded[name] for name in sorted(decoded) if "f2" in name]


@pytest.mark.parametrize("stage", [*SGMM_STAGES, *SEQUENCE_STAGES])
def test_every_update_gains(stage, sgmm_run):
    rows = history(sgmm_run, stage)
    assert np.diff(curve(sgmm_run, stage)).min() > 0
    assert all(min(row["gains"].values()) > -1e-6 for row in rows)
    assert all(row["objective"] > row["objective_before"] for row in rows if "objective" in row)


def test_the_sgmm_has_the_shape_that_was_asked_for(sgmm_run):
    output = asrkit("info", sgmm_run / "subspace_smbr/model").succeeded().output
    assert "100 sub-states of 19 dimensions" in output
    assert "speaker vectors of 3 dimensions, then fMLLR against the SGMM" in output
    first, model = (load_model(sgmm_run / each / "model", CPU) for each in ("tri3", "subspace"))
    sgmm = model.acoustic.sgmm
    assert first.acoustic.num_pdfs == len(sgmm.layout.sizes) < sgmm.num_pdfs <= 80
    assert (
        sgmm.speaker_weights.abs().max() > 0
        and model.acoustic.gmms.adaptation.describe() == "fMLLR"
    )


def test_an_iterations_model_is_that_of_a_stage_that_ends_there(copy, sgmm_run, tiny_corpus):
    outcome = asrkit(
        *sgmm_command(tiny_corpus, copy, "until=gmm_mmi", "stages.gmm_mmi.iterations=1")
    )
    assert "denominator lattices" not in outcome.succeeded().steps_run
    first, second, ended = (
        load_file(folder / "model/parameters.safetensors")["gmm.natural"]
        for folder in (sgmm_run / "gmm_mmi.1", sgmm_run / "gmm_mmi", copy / "gmm_mmi")
    )
    assert np.array_equal(first, ended) and not np.array_equal(first, second)
    assert scores(sgmm_run, "gmm_mmi.1")["wer"] == scores(copy, "gmm_mmi")["wer"]


@pytest.mark.parametrize(
    ("stage", "iteration"), [("subspace", 4), ("subspace_mmi", 2), ("gmm_mmi", 2)]
)
def test_a_killed_stage_goes_on_to_the_same_model_on_more_threads(
    stage, iteration, copy, sgmm_run, tiny_corpus
):
    for entry in copy.glob(f".cache/{stage}-*/output"):
        shutil.rmtree(entry.parent)
    command = sgmm_command(tiny_corpus, copy, f"until={stage}", "jobs=2")
    with stopping_in(stage, iteration), pytest.raises(Stopped):
        asrkit(*command)
    assert (
        f"{stage}: resuming after iteration {iteration - 1}"
        in asrkit(*command).succeeded().messages
    )
    stages = [stage, "gmm_mmi.1"]
    assert products(copy, stages) == products(sgmm_run, stages)


def test_two_ranks_give_what_one_does(sgmm_run, tiny_corpus, run_copy):
    run_on_ranks(2, "-m", "asrkit", *sgmm_command(tiny_corpus, run_copy, "jobs=1"))
    for stage in *SGMM_STAGES, *SEQUENCE_STAGES:
        np.testing.assert_allclose(curve(run_copy, stage), curve(sgmm_run, stage), rtol=2e-3)


def test_a_step_that_lowers_the_objective_is_shortened(copy, tiny_corpus, monkeypatch):
    bold = "stages.subspace_mmi.update={constant:0.02,smoothing_frames:0,weight_smoothing_frames:0}"
    command = sgmm_command(tiny_corpus, copy, "until=subspace_mmi", bold)
    monkeypatch.setattr(sequence_stage, "_RETRY_FACTOR", 10.0)
    asrkit(*command).succeeded()
    first = history(copy, "subspace_mmi")[0]
    assert first["retries"] > 0 and first["objective"] > first["objective_before"]
    monkeypatch.setattr(sequence_stage, "_MOST_RETRIES", 0)
    assert (
        "no step raised the objective"
        in asrkit(*command, "stages.subspace_mmi.iterations=1").succeeded().messages
    )
    before, after = (
        load_file(copy / each / "model/parameters.safetensors")
        for each in ("subspace", "subspace_mmi")
    )
    np.testing.assert_equal(after, before)


def test_lattices_that_lack_their_reference_are_counted(corpus_copy, tmp_path):
    words = said(corpus_copy, "train")["linda-001"].split()
    set_transcript(corpus_copy, "linda-001", " ".join([words[1], words[0], *words[2:], words[0]]))
    narrow = "stages.gmm_mmi.lattices={acoustic_scale:0.3,lattice_beam:1}"
    outcome = asrkit(*sgmm_command(corpus_copy, tmp_path, "until=gmm_mmi", narrow)).succeeded()
    figures = read_json(tmp_path / "gmm_mmi/log/training.json")["lattices"]
    assert 0 < figures["without_reference"] < figures["utterances"] == 36
    assert f"{figures['without_reference']} of 36 lattices lacked" in outcome.messages
    assert max(curve(tmp_path, "gmm_mmi")) <= 0


@pytest.mark.parametrize(
    "settings",
    [
        ["stages.tri3.mixtures.covariance=full", "stages.subspace.speaker_vectors.dimension=0"],
        ["hmm=rwth", "stages.tri3.regression.method=mllr", "stages.subspace.ubm.selected=40"],
        ["stages.tri3.vtln={method:search,at_iterations:[2],step:0.1}", "stages.tri3.tree.width=1"],
        ["final.enabled=true", "corpus.held_out_speakers=1", "stages.tri3.subset.utterances=24"],
    ],
)
def test_any_source_will_do(settings, tiny_corpus, run_copy):
    brief = "until=subspace_mmi", "stages.gmm_mpe=null", "stages.gmm_mmi.decode.iterations=[]"
    asrkit(*sgmm_command(tiny_corpus, run_copy, *brief, *settings)).succeeded()
    assert not (run_copy / "gmm_mpe").exists()
    if "final.enabled=true" in settings:
        assert "SGMM" in asrkit("info", run_copy / "model").output
    for stage in ["final"] if "final.enabled=true" in settings else ["gmm_mmi", "subspace_mmi"]:
        assert scores(run_copy, stage)["wer"] < 25


def test_those_who_say_too_little_to_adapt_stay_with_the_unadapted_gmm(sgmm_run):
    first, model = (load_model(sgmm_run / each / "model", CPU) for each in ("tri3", "subspace"))
    random, frames = np.random.default_rng(0), np.arange(2100)
    base = Batch(floats(random.normal(0, 3, (2100, 13))), np.array([100, 2000]), np.arange(2))
    groups = model.acoustic.sgmm.layout.groups
    pdfs = random.integers(len(groups), size=2100)
    heard = Entries(frames, pdfs, np.ones(2100)), Entries(frames, groups[pdfs], np.ones(2100))

    def scores(own, entries):
        first_pass = FirstPass(
            lambda _: entries.posteriors(own.acoustic.num_pdfs), own.silence_pdfs, 1
        )
        return own.acoustic.scores(base, first_pass).scores.block(frames)

    ours, theirs = scores(model, heard[0]), scores(first, heard[1])
    differences = (ours - theirs[:, groups]).abs().mean(1)
    assert differences[:100].max() < 0.01 < 1 < differences[100:].min()


def test_a_ubm_is_no_larger_than_its_speech_allows_and_fmllr_trains_nothing(copy, tiny_corpus):
    large = (
        "until=subspace",
        "stages.subspace.ubm.gaussians=400",
        "stages.subspace.ubm.min_frames=300",
    )
    asrkit(*sgmm_command(tiny_corpus, copy, *large)).succeeded()
    ubm = read_json(copy / "subspace/log/training.json")["ubm"]
    assert (
        sum(row["removed"] for row in ubm) < 6
        and ubm[1]["log_likelihood"] > ubm[0]["log_likelihood"]
    )
    outcome = asrkit(*sgmm_command(tiny_corpus, copy, *large, "stages.subspace.fmllr.enabled=true"))
    assert "subspace" not in outcome.succeeded().steps_run and len(history(copy, "subspace")) == 5
    assert "fMLLR against" in asrkit("info", copy / "subspace/model").output


def test_a_gmm_can_start_from_an_sgmms_alignment(copy, tiny_corpus):
    stage = (
        "+stage@stages.again=sat",
        "stages.again.source=subspace_mmi",
        "stages.again.iterations=2",
    )
    asrkit(
        *sgmm_command(tiny_corpus, copy, *stage, "stages.again.mixtures.gaussians=150")
    ).succeeded()
    assert load_model(copy / "again/model", CPU).acoustic.kind == "gmm"
    assert scores(copy, "again")["wer"] < 12


def test_the_other_commands_use_the_sgmm_or_say_that_they_cannot(sgmm_run, tiny_corpus, tmp_path):
    model, audio = sgmm_run / "transformed/model", audio_of(tiny_corpus, "f2-001")
    recognizer, text = Recognizer.load(model), said(tiny_corpus, "test")["f2-001"]
    assert [word.text for word in recognizer.align(audio, text).words] == text.split()
    asrkit("export", "model", model, "--out", tmp_path / "kaldi").refused("SGMM", "log-likelihoods")
    asrkit("adapt", model, audio.parent, "--unsupervised", "--out", tmp_path / "a").refused("SGMM")
    command = "export", "log-likelihoods", model, audio.parent, "--out", tmp_path / "kaldi"
    asrkit(*command).refused("SGMM", "ark:FILE")
    tables, speakers = [], tmp_path / "utt2spk"
    speakers.write_text("".join(f"{each.stem} f2\n" for each in audio.parent.iterdir()))
    for stage in "independent", "transformed", "subspace_smbr":
        table = tmp_path / f"{stage}.txt"
        command = "export", "log-likelihoods", sgmm_run / stage / "model", audio.parent
        asrkit(*command, "--out", f"ark,t:{table}", "--utt2spk", speakers).succeeded()
        tables.append(table.read_text())
    assert len(set(tables)) == 3  # though all three have the same GMM


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("subspace.source=null", "starts from a trained model"),
        ("gmm_mmi.source=null", "starts from a trained model"),
        ("independent.source=subspace_mmi", "its source is an SGMM"),
        ("transformed.source=tri3", "no SGMM to keep"),
        ("subspace.ubm.gaussians=70000", "at most 65535"),
        ("subspace.substates.at_iterations=[1]", "Start later"),
        ("subspace.ubm.selected=0", "more than 0"),
        ("subspace.subspace.dimension=0", "more than 0"),
        ("subspace.speaker_vectors.at_iterations=[9]", "no speaker vector"),
        ("subspace.speaker_vectors.at_iterations=[]", "is empty"),
        ("gmm_mmi.criterion.name=mce", "mmi, mpe, smbr"),
        ("gmm_mmi.criterion.boost=-1", "0 or more"),
        ("gmm_mmi.iterations=0", "more than 0"),
        ("gmm_mmi.decode.iterations=[3]", "1 to 2"),
        ("gmm_mmi.update.constant=0", "more than 0"),
    ],
)
def test_bad_settings_are_named(setting, cause, tiny_corpus, tmp_path):
    key = "stages." + setting.partition("=")[0].removesuffix(".source")
    asrkit(*sgmm_command(tiny_corpus, tmp_path, f"stages.{setting}")).refused(key, cause)


@pytest.mark.parametrize(
    "change",
    [
        {"sgmm.vectors": lambda old: old[:-1]},
        {"sgmm.groups": lambda old: old + 1},
        {"sgmm.groups": lambda old: old - 1},
        {"sgmm.substate_weights": lambda old: 0 * old},
        {"sgmm.mean_projections": lambda old: old * np.nan},
        {"sgmm.factors": lambda old: old + 1},
        {"ubm.means": lambda old: old[:, 1:]},
        {},
    ],
)
def test_a_damaged_sgmm_is_named(change, sgmm_run, tmp_path):
    model = shutil.copytree(sgmm_run / "subspace/model", tmp_path / "model")
    arrays = load_file(path := model / "parameters.safetensors")
    PARAMETERS.write_arrays(
        path, arrays | {name: edit(arrays[name]) for name, edit in change.items()}
    )
    if not change:
        edit_json(
            model / "model.json", sgmm={"selected": 0, "prior_frames": 1, "fmllr_frames": None}
        )
    asrkit("info", model).refused(model, "damaged")
