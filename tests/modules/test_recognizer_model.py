"""A recognizer's acoustic model and the sequence losses, as a user's own loop takes them."""

import copy
import multiprocessing
import pickle
import shutil
from pathlib import Path

import jiwer
import numpy as np
import pytest
import soundfile
import torch
from torch.func import functional_call
from torch.nn.utils.rnn import pad_sequence

from asrkit import AsrkitError, Recognizer, register_node
from asrkit.modules import SequenceLoss
from tests.docs.pages import ROOT, blocks
from tests.recipes.harness import audio_of, said
from tests.recognizer.stored import modules

STORED = Path(__file__).parents[1] / "recognizer/stored"
KINDS = ["v1", "v3-warped", "v3-full", "v4", "v5-tdnn", "v5-pnorm"]
RATE = 16000


@pytest.fixture(autouse=True)
def own_modules():
    register_node("stored_layer", modules.Layer)


@pytest.fixture(scope="module")
def speech(tiny_corpus):
    """The padded test set, its lengths and its texts."""
    texts = said(tiny_corpus, "test")
    audio = [soundfile.read(audio_of(tiny_corpus, name), dtype="float32")[0] for name in texts]
    padded = pad_sequence(list(map(torch.from_numpy, audio)), batch_first=True)
    return padded, list(map(len, audio)), list(texts.values())


def assert_derivative(function, values, step):
    """Along a random direction, against central differences."""
    values = values.detach().requires_grad_()
    direction = torch.randn(values.shape, dtype=values.dtype, generator=torch.manual_seed(0))
    [gradient] = torch.autograd.grad(function(values), values)
    with torch.no_grad():
        change = function(values + step * direction) - function(values - step * direction)
    assert float((gradient * direction).sum()) == pytest.approx(
        float(change) / (2 * step), rel=1e-3
    )
    assert float(change) != 0


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_reach_the_waveform_and_every_parameter(kind, speech):
    module = Recognizer.load(STORED / kind).acoustic_model.double()
    waveforms, lengths = speech[0][:2, 4000:6400].double(), [2400, 1700]
    weights = torch.randn(module(waveforms, lengths)[0].shape, generator=torch.manual_seed(1))
    assert_derivative(lambda x: (module(x, lengths)[0] * weights).sum(), waveforms, 1e-10)
    checked = 0
    for name, values in module.named_parameters():
        if "speaker" not in name:  # no speaker is adapted to

            def total(changed, name=name):
                scores, _ = functional_call(module, {name: changed}, (waveforms, lengths))
                return (scores * weights).sum()

            assert_derivative(total, values, 1e-7)
            checked += 1
    assert checked >= 3


@pytest.mark.parametrize("kind", KINDS)
def test_its_scores_are_decoded_and_aligned(kind, speech):
    recognizer, (waveforms, lengths, texts) = Recognizer.load(STORED / kind), speech
    scores, frames = recognizer.acoustic_model(waveforms, lengths)
    alone, _ = recognizer.acoustic_model(waveforms[3:4, : lengths[3]])
    torch.testing.assert_close(scores[3, : frames[3]], alone[0], atol=0.02, rtol=1e-4)
    assert not scores[3, frames[3] :].any()
    heard = recognizer.decode(scores, frames)
    assert jiwer.wer(texts, [each.text for each in heard]) < 0.3
    found = recognizer.align_scores(scores, frames, texts)[0]
    expected = recognizer.align(waveforms[0, : lengths[0]], texts[0], sample_rate=RATE)
    ends = ([word.end for word in each.words] for each in (found, expected))
    np.testing.assert_allclose(*ends, atol=0.1)
    slower = recognizer.decode(scores[:1], frames[:1], frame_seconds=0.02)[0]
    assert slower.words[-1].end == pytest.approx(2 * heard[0].words[-1].end, abs=0.016)


@pytest.mark.parametrize("kind", ["v1", "v5-pnorm"])
def test_its_scores_are_those_that_decoding_takes(kind, speech):
    recognizer, waveform = Recognizer.load(STORED / kind), speech[0][:1]
    frozen = recognizer._model.acoustic
    expected = frozen.scores(frozen.inputs(list(waveform))).scores.block(slice(None))
    torch.testing.assert_close(
        recognizer.acoustic_model(waveform)[0][0], expected, atol=0.02, rtol=1e-4
    )


@pytest.mark.parametrize("kind", ["v1", "v4", "v5-tdnn"])
def test_what_is_learnt_is_transcribed_with_and_saved(kind, speech, tiny_corpus, tmp_path):
    recognizer = Recognizer.load(STORED / kind)
    audio = [audio_of(tiny_corpus, name) for name in said(tiny_corpus, "test") if "f2" in name]

    def hear(own):
        return own.transcribe(audio, speakers=["f2"] * len(audio))

    derived, before = recognizer.with_search(beam=12.0), hear(recognizer)
    module, state = recognizer.acoustic_model, copy.deepcopy(recognizer.acoustic_model.state_dict())
    assert hear(recognizer) == before
    for values in module.parameters():
        values.data += (
            0.3 * values.std() * torch.randn(values.shape, generator=torch.manual_seed(0))
        )
    after = hear(derived)
    assert after != before
    derived.save(tmp_path / "trained")
    assert hear(Recognizer.load(tmp_path / "trained")) == after
    next(module.parameters()).data.fill_(torch.nan)
    with pytest.raises(AsrkitError, match="not numbers"):
        hear(recognizer)
    module.load_state_dict(state)
    assert jiwer.wer(*([each.text for each in x] for x in (before, hear(recognizer)))) < 0.2


def nudge(module):
    with torch.no_grad():
        for values in module.parameters():
            values += 0.3 * values.std() * torch.randn(values.shape, generator=torch.manual_seed(0))


def test_saving_replaces_only_earlier_states_of_the_same_model(tmp_path):
    def parameters():
        return (out / "parameters.safetensors").read_bytes()

    out, base = tmp_path / "trained", Recognizer.load(STORED / "v1-mono")
    for _ in range(2):
        nudge(base.acoustic_model)
        base.save(out)
    saved, resumed = parameters(), Recognizer.load(out)
    for other in Recognizer.load(STORED / "v1-mono"), resumed.with_text(["YES"]):
        with pytest.raises(AsrkitError, match="overwrite=True"):
            other.save(out)
    assert parameters() == saved
    nudge(resumed.acoustic_model)
    resumed.save(out)
    assert parameters() != saved
    base.save(out, overwrite=True)
    assert parameters() == saved
    copied = shutil.copytree(STORED / "v1-mono", tmp_path / "copied")
    with pytest.raises(AsrkitError, match="will not replace"):
        Recognizer.load(copied).save(copied, overwrite=True)


def test_a_trained_sgmm_scores_short_speech_and_a_copy_follows_its_own_module(tiny_corpus):
    recognizer, audio = Recognizer.load(STORED / "v4"), audio_of(tiny_corpus, "f2-001")
    with torch.inference_mode():
        assert not recognizer.acoustic_model.training
    other, module = pickle.loads(pickle.dumps((recognizer, recognizer.acoustic_model)))
    recognizer.acoustic_model(torch.rand(1, 800))[0].sum().backward()
    before = recognizer.transcribe(audio)
    nudge(module)
    assert other.transcribe(audio) != before == recognizer.transcribe(audio)


def test_a_module_that_cannot_decode_is_named(tiny_corpus):
    recognizer = Recognizer.load(STORED / "v5-pnorm")
    recognizer.acoustic_model.bfloat16()
    with pytest.raises(AsrkitError, match=r"Call \.float"):
        recognizer.transcribe(audio_of(tiny_corpus, "f2-001"))


def test_a_loss_takes_half_precision_and_impossible_pdfs(speech):
    recognizer, (waveforms, lengths, texts) = Recognizer.load(STORED / "v1-mono"), speech
    loss, (scores, frames) = (
        SequenceLoss(recognizer, texts),
        recognizer.acoustic_model(waveforms[:2], lengths[:2]),
    )
    expected = loss(scores, frames, texts[1::-1]).item()
    masked = scores.masked_fill(scores < scores.amax(2, keepdim=True) - 500, -torch.inf)
    masked[:, -1, 0] = -torch.inf
    assert loss(scores.half(), frames, texts[1::-1]).item() == pytest.approx(expected, rel=0.05)
    assert loss(masked, frames, texts[:2]).isfinite()
    assert loss(scores * torch.nan, frames, texts[:2]).isnan()


def test_a_wrong_text_is_as_suspect_at_half_the_frame_rate(speech):
    recognizer, (waveforms, lengths, _) = Recognizer.load(STORED / "v1-mono"), speech
    scores, _ = recognizer.acoustic_model(waveforms[:1, : lengths[0]])
    [usual] = recognizer.align_scores(scores, None, ["YES"])
    [halved] = recognizer.align_scores(scores[:, ::2], None, ["YES"], frame_seconds=0.02)
    assert np.log(halved.score) == pytest.approx(np.log(usual.score), rel=0.25)


@pytest.mark.parametrize("criterion", ["mmi", "mpe", "smbr"])
def test_a_loss_has_its_gradient_and_falls(criterion, speech):
    recognizer, (waveforms, lengths, texts) = Recognizer.load(STORED / "v1-mono"), speech
    module, loss = recognizer.acoustic_model, SequenceLoss(recognizer, texts, criterion, boost=0.1)
    scores, frames = module(waveforms[:4], lengths[:4])
    lattices = pickle.loads(pickle.dumps(loss)).lattices(scores, frames, texts[:4])
    assert_derivative(lambda x: loss(x, frames, lattices), scores.double(), 1e-4)
    before = loss(scores, frames, texts[:4])
    assert before.item() == loss(scores, frames, lattices).item()
    before.backward()
    torch.optim.Adam(module.parameters(), 0.01).step()
    assert loss(*module(waveforms[:4], lengths[:4]), lattices) < before


def test_a_loss_takes_new_words_and_passes_over_a_text_that_cannot_fit(speech, caplog):
    recognizer, (waveforms, lengths, texts) = Recognizer.load(STORED / "v1-mono"), speech
    loss = SequenceLoss(recognizer, texts[:1])
    scores, frames = recognizer.acoustic_model(waveforms[:2], lengths[:2])
    given = [f"{texts[1].lower()}, 42!", " ".join(texts) * 9]
    [gradient] = torch.autograd.grad(loss(scores, frames, given), scores)
    assert gradient.isfinite().all() and gradient[0].any() and not gradient[1].any()
    assert "adds nothing" in caplog.text
    assert (recognizer.align_pdfs(scores, frames, given)[1] == -100).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r, s: r.with_lm(None), "Pass its path"),
        (lambda r, s: r.with_lm("a", unknown="a"), "Pass a number"),
        (lambda r, s: r.save(__file__ + "/model"), "test_recognizer_model"),
        (lambda r, s: r.acoustic_model(torch.zeros(0, 9)), "no waveforms"),
        (lambda r, s: r.decode(s[0]), "batch, frames"),
        (lambda r, s: r.decode(s[..., 1:]), "column for each"),
        (lambda r, s: r.decode(s * torch.nan), "NaN"),
        (lambda r, s: r.decode(s, [10**6]), "length of row 0"),
        (lambda r, s: r.decode(s, frame_seconds=0), "frame_seconds"),
        (lambda r, s: r.align_scores(s, None, "YES"), "list of strings"),
        (lambda r, s: r.align_scores(s, [2], ["YES"]), "too few"),
        (lambda r, s: r.acoustic_model(torch.zeros(9)), "batch, samples"),
        (lambda r, s: r.acoustic_model(np.zeros((1, 9))), "batch, samples"),
        (lambda r, s: SequenceLoss(r, ["YES"], "ctc"), "mmi, mpe"),
        (lambda r, s: SequenceLoss(r, ["YES"])(s, None, ["YES", "NO"]), "2 texts for 1"),
        (lambda r, s: SequenceLoss(r, ["YES"])(s, None, [3]), "not those of these"),
    ],
)
def test_bad_arguments_are_named(call, words):
    recognizer = Recognizer.load(STORED / "v1-mono")
    with pytest.raises(AsrkitError, match=words):
        call(recognizer, torch.zeros(1, 50, recognizer.acoustic_model.num_pdfs))


def test_empty_rows_and_impossible_pdfs_are_decoded(speech):
    recognizer, (waveforms, lengths, _) = Recognizer.load(STORED / "v5-pnorm"), speech
    scores, frames = recognizer.acoustic_model(waveforms[:2], [0, lengths[1]])
    masked = scores.masked_fill(scores < scores.amax(2, keepdim=True) - 15, -torch.inf)
    expected = recognizer.decode(scores[1:], frames[1:])[0].text
    assert [each.text for each in recognizer.decode(masked, frames)] == ["", expected] != ["", ""]
    assert recognizer.decode(scores[:0], frames[:0]) == []


def test_a_recognizer_goes_to_a_worker_process(tiny_corpus):
    [lm], audio = tiny_corpus.glob("etc/*.lm"), audio_of(tiny_corpus, "f2-001")
    recognizers = [
        Recognizer.load(STORED / "v5-tdnn").with_rescoring(lm).with_search(word_penalty=1),
        Recognizer.load(STORED / "classes", backend="tree").with_class("ORDER", ["ENTER", "YES"]),
        Recognizer.load(STORED / "v4"),
    ]
    expected = [each.transcribe(audio) for each in recognizers]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.starmap(Recognizer.transcribe, [(x, audio) for x in recognizers]) == expected


def test_the_manuals_training_loop(tiny_run, tiny_corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(tiny_run / "tri3/model", "exp/mine/model")
    Path("recordings").mkdir()
    for name, text in list(said(tiny_corpus, "train").items())[::3]:
        soundfile.write(f"recordings/{name}.wav", *soundfile.read(audio_of(tiny_corpus, name)))
        Path(f"recordings/{name}.txt").write_text(text)
    torch.manual_seed(0)
    names = {}
    for language, code in blocks(ROOT / "docs/modules.md")[:2]:
        assert language == "python"
        exec(code, names)
    assert names["losses"][-1] < names["losses"][0]
    assert jiwer.wer(names["texts"], [each.text for each in names["transcripts"]]) < 0.1
