"""The front ends and the TDNN, on padded batches."""

import numpy as np
import pytest
import torch

from asrkit import AsrkitError, modules
from asrkit.features.batch import pad, unpad
from asrkit.features.config import FeatureConfig
from asrkit.features.context import Deltas, Splice
from asrkit.features.extractor import FeatureExtractor
from tests.modules.cases import FRONT_ENDS, PADDED, example, inputs, output_and_gradients
from tests.oracles import front_end


def with_padding(padded, lengths, value, more=0):
    longer = torch.cat([padded, padded[:, :more]], dim=1)
    longer[torch.arange(longer.shape[1]) >= lengths[:, None]] = value
    return longer


@pytest.mark.parametrize("name", PADDED)
def test_a_row_has_the_result_that_it_has_alone_and_then_zeros(name):
    module, (padded, lengths) = example(name).eval(), inputs(name)
    found, frames = module(with_padding(padded, lengths, torch.nan), lengths.tolist())
    assert frames.dtype == torch.int64 and found.shape == module(padded)[0].shape
    for row, length, own, count in zip(padded, lengths, found, frames, strict=True):
        alone, counts = module(row[None, :length])
        assert counts.tolist() == [count] and not own[count:].any()
        torch.testing.assert_close(own[:count], alone[0])


@pytest.mark.parametrize("name", PADDED)
def test_padding_has_no_gradient_and_changes_none(name):
    module, (padded, lengths) = example(name), inputs(name)
    zeros, nans = (with_padding(padded, lengths, value) for value in (0, torch.nan))
    found = output_and_gradients(module, [nans, lengths])
    torch.testing.assert_close(found, output_and_gradients(module, [zeros, lengths]))
    assert not found[1][nans.isnan()].any()


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_a_front_end_is_that_of_a_recipe(name):
    module, (waveforms, lengths) = getattr(modules, name)(sample_rate=8000), inputs(name)
    extractor = FeatureExtractor(FeatureConfig(kind=name.lower(), sample_rate=8000))
    expected, _ = extractor(unpad(waveforms, lengths))
    assert torch.equal(torch.cat(unpad(*module(waveforms.double(), lengths))), expected)
    assert (module.dimension, module.frame_seconds) == (expected.shape[1], 0.01)


@pytest.mark.parametrize("name", ["Mfcc", "Fbank"])
def test_features_are_kaldis(name):
    peer, waveform = pytest.importorskip("kaldi_native_fbank"), front_end.speech_like(4000)
    options = getattr(peer, f"{name}Options")()
    options.frame_opts.dither, options.use_energy = 0, False
    online = getattr(peer, f"Online{name}")(options)
    online.accept_waveform(16000, (32768 * waveform).tolist())
    expected = [online.get_frame(index) for index in range(online.num_frames_ready)]
    found, _ = getattr(modules, name)(dither=0)(torch.from_numpy(waveform)[None])
    np.testing.assert_allclose(found[0], expected, atol=2e-3)


def test_plp_in_float64_follows_its_equations():
    waveform = front_end.speech_like(2000)
    found, _ = modules.Plp(dither=0).double()(torch.from_numpy(waveform)[None])
    np.testing.assert_allclose(found[0], front_end.plp(waveform, 1.0), atol=1e-5)


@pytest.mark.parametrize(("name", "packed"), [("Deltas", Deltas()), ("Splice", Splice(2, 1))])
def test_contexts_are_those_of_a_recipe(name, packed):
    features, frames = inputs(name)
    expected = packed(torch.cat(unpad(features, frames)), frames.numpy())
    assert torch.equal(torch.cat(unpad(*example(name)(features, frames))), expected)


@pytest.mark.parametrize("speakers", [["b", "a", "b"], torch.tensor([7, 2, 7])])
def test_rows_of_one_speaker_are_normalised_together(speakers):
    features, frames = inputs("Cmvn")
    joined = torch.cat(unpad(features, frames))
    found = torch.cat(unpad(*modules.Cmvn(variance=True)(features, frames, speakers)))
    torch.testing.assert_close(found, (joined - joined.mean(0)) / joined.std(0, unbiased=False))
    with pytest.raises(AsrkitError, match="speakers must be 3 names"):
        modules.Cmvn()(features, frames, speakers[:2])


def test_a_tdnn_trains_as_a_recipes_does_on_windows_without_padding():
    module, reference, features = example("Tdnn"), example("Tdnn").body, inputs("Tdnn")[0]
    frames, edge = torch.tensor([4, 4, 4]), module.total_context
    windows = np.pad(features[:, :4], [(0, 0), (edge, edge), (0, 0)], "edge")
    found, _ = module(with_padding(features, frames, 100.0, more=5), frames)
    torch.testing.assert_close(found[:, :4], reference(torch.from_numpy(windows), 1))
    torch.testing.assert_close(module.body.state_dict(), reference.state_dict())
    with pytest.raises(AsrkitError, match="a batch of one frame"):
        module(features, [0, 1, 0])


def test_each_utterance_drops_units_of_its_own():
    torch.manual_seed(0)
    found, _ = modules.Tdnn(3, 2, layers=1, context=0, dropout=0.5)(
        torch.randn(1, 2, 3).repeat(2, 2, 1)
    )
    torch.testing.assert_close(found[:, :2], found[:, 2:])
    assert not torch.allclose(found[0], found[1])


def test_pad_undoes_unpad():
    padded = torch.tensor([[1.0, 2, 9], [9, 9, 9], [3, 9, 9]])
    found, lengths = pad(torch.cat(unpad(padded, np.array([2, 0, 1]))), np.array([2, 0, 1], "i4"))
    assert found.tolist() == [[1, 2], [0, 0], [3, 0]]
    assert lengths.tolist() == [2, 0, 1] and lengths.dtype == torch.int64


@pytest.mark.parametrize(
    ("lengths", "message"),
    [
        ([4, 6], "row 1 is 6, but must be from 0 to 5"),
        (torch.tensor([-1, 5]), "row 0 is -1"),
        ([5], "must be 2 whole numbers"),
        (5, "must be 2 whole numbers"),
        (torch.tensor([1.0, 0.5]), "must be 2 whole numbers.*float32"),
        (torch.ones(2, 5, dtype=torch.bool), "must be 2 whole numbers"),
        ([[1], [2, 3]], "must be 2 whole numbers"),
    ],
)
def test_wrong_lengths_are_refused(lengths, message):
    with pytest.raises(AsrkitError, match=message):
        unpad(torch.zeros(2, 5), lengths)
