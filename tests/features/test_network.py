import random
from contextlib import suppress

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from asrkit import AsrkitError, register_node
from asrkit.acoustic.packing import (
    pack_front_end,
    unpack_front_end,
)
from asrkit.features.config import FeatureConfig
from asrkit.features.context import Deltas, Splice
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.front_end import FrontEnd
from asrkit.features.network import registry
from tests.oracles.front_end import speech_like
from tests.oracles.nodes import Projection, every_kind, projection, register_all

WAVEFORMS = [torch.from_numpy(speech_like(size, size)) for size in (4000, 100, 2501)]
MFCC = {"kind": "mfcc"}


@pytest.fixture(autouse=True)
def modules(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    register_all()


def network(nodes, warps=(), **settings):
    return FeatureExtractor(FeatureConfig(kind="network", nodes=nodes, **settings), warps)


def plain(**settings):
    return FeatureExtractor(FeatureConfig(**settings))(WAVEFORMS)[0]


def saved_weights(path):
    module = Projection(13, 2)
    module(torch.randn(9, 13))  # moves the statistics of its normalisation
    save_file(module.state_dict(), path)
    return module.eval()


def test_nodes_compute_what_their_parts_do(tmp_path):
    features, lengths = network(every_kind(tmp_path))(WAVEFORMS)
    assert lengths.tolist() == [23, 0, 14]
    mfcc, _, slopes, near, loud = features.split([13, 2, 4, 3, 1], dim=1)
    assert torch.equal(mfcc, plain())
    assert torch.equal(slopes, Deltas(1)(plain(kind="fbank")[:, [22, 0]], lengths))
    assert torch.equal(near, Splice(1, 1)(plain(voicing=True)[:, 13:], lengths))
    assert loud[1].item() == pytest.approx(WAVEFORMS[0][160:640].square().mean().item())


def test_a_longer_window_is_centred_on_the_same_frames():
    longer, _ = network({"a": MFCC | {"frame_length_ms": 45}})(WAVEFORMS[:1])
    torch.testing.assert_close(longer[1:-1], plain(frame_length_ms=45)[:21], atol=1e-3, rtol=0)


def test_each_copy_is_the_network_with_its_filter_banks_warped(tmp_path):
    nodes = every_kind(tmp_path)
    copies = network(nodes, [0.9, 1.1], voicing=True)(WAVEFORMS)[0].chunk(3, dim=1)
    for warp, found in zip([1.0, 0.9, 1.1], copies, strict=True):
        expected, _ = network(nodes, warp=warp, voicing=True)(WAVEFORMS)
        torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


def test_a_module_is_stored_as_its_name_arguments_and_weights(tmp_path):
    module = saved_weights(path := tmp_path / "weights")
    nodes = {
        "a": MFCC,
        "b": {"kind": "cache", "input": "a"},
        "c": projection("b", weights=str(path)),
    }
    fields, arrays = pack_front_end(FrontEnd(network(nodes), Deltas()))
    path.unlink()
    assert fields["features"]["nodes"] == {"a": MFCC, "c": projection(["a"])}
    loaded = unpack_front_end(fields, arrays).extractor.with_warps([0.9])
    torch.testing.assert_close(loaded(WAVEFORMS)[0][:, :2], module(plain()).detach())
    with pytest.raises(AsrkitError, match="does not fit its weights"):
        unpack_front_end(fields, {})


def test_a_model_cannot_name_code_or_places(tmp_path):
    fields, arrays = pack_front_end(FrontEnd(network({"a": MFCC, "b": projection("a")}), Deltas()))
    nodes = fields["features"]["nodes"]
    nodes["c"] = {"kind": "cache", "input": "b", "folder": str(tmp_path / "written")}
    unpack_front_end(fields, arrays).extractor(WAVEFORMS)
    assert not (tmp_path / "written").exists()
    nodes["b"]["name"] = "tests.oracles.nodes:Projection"
    with pytest.raises(AsrkitError, match=r"no module is registered as.*register_node"):
        unpack_front_end(fields, arrays)


def test_random_weights_are_always_the_same_and_leave_the_generator_alone():
    nodes, state = {"a": MFCC, "b": projection("a")}, torch.get_rng_state()
    first = network(nodes).identity()
    assert torch.equal(state, torch.get_rng_state())
    torch.rand(1)
    assert network(nodes).identity() == first


def test_a_cache_is_kept_until_what_precedes_it_changes(tmp_path):
    saved_weights(weights := tmp_path / "weights")

    def computed(waveforms=WAVEFORMS, source=MFCC, keep=(0,), **settings):
        nodes = {"a": source, "b": projection("a", weights=str(weights))}
        last = {"kind": "select", "keep": list(keep)}
        expected, _ = network(nodes | {"d": last | {"input": "b"}}, **settings)(waveforms)
        nodes["c"] = {"kind": "cache", "input": "b", "folder": str(tmp_path / "cache")}
        Projection.calls = 0
        found, _ = network(nodes | {"d": last | {"input": "c"}}, **settings)(waveforms)
        assert torch.equal(found, expected)
        return Projection.calls

    assert computed() == 2
    assert computed() == computed(keep=[1, 0]) == computed(normalize_by="none") == 0
    assert computed([WAVEFORMS[2], WAVEFORMS[0] / 2, WAVEFORMS[0]]) == 1
    assert computed(source=MFCC | {"lifter": 0}) == computed(dither=0.0) == 2
    assert computed(warps=[0.9]) == 4
    for number, path in enumerate((tmp_path / "cache").rglob("*.safetensors")):
        path.write_bytes(path.read_bytes()[:-4] + b"1234" * (number % 2))
    assert computed() == 2
    saved_weights(weights)
    assert computed() == 2


def test_a_cache_notices_other_external_values(tmp_path):
    cache = {"kind": "cache", "input": "a", "folder": str(tmp_path)}
    extractor = network({"a": {"kind": "external", "columns": 1}, "b": cache})
    for value in 1.0, 2.0:
        features, _ = extractor(WAVEFORMS[:1], [{"a": np.full((23, 1), value, np.float32)}])
        assert (features == value).all()


def reading(source, kind="deltas", **settings):
    return {"kind": kind, "input": source, **settings}


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ({"a": reading("b"), "b": reading("a")}, "cycle: . -> . -> ."),
        ({"a": reading("mfc")}, r'a\.input names "mfc".*Did you mean mfcc'),
        ({"a": reading("audio")}, 'names "audio", which is not a node'),
        ({"a": {"kind": "rasta"}}, r"a\.kind is 'rasta', but must be one of mfcc"),
        ({"a": {"kind": "plp"}}, "no node reads mfcc, a"),
        ({"a": "plp"}, "must be settings"),
        ({"a.b": reading("mfcc")}, "may not be named 'a.b'"),
        ({"a": reading("mfcc", "plp")}, "reads no other node"),
        ({"a": reading(["mfcc", "mfcc"])}, "must name one node"),
        ({"a": reading("mfcc", ordre=1)}, 'no setting "ordre". Did you mean order'),
        ({"a": reading("mfcc", order=-1)}, r"a\.order is -1"),
        ({"mfcc": MFCC | {"cepstra": 99}}, r"nodes\.mfcc\.cepstra is 99"),
        ({"mfcc": MFCC | {"frame_shift_ms": 5}}, 'no setting "frame_shift_ms"'),
        ({"a": reading("mfcc", "select", keep=["3-13"])}, "has the columns 0 to 12"),
        ({"a": projection("mfcc", columns=3)}, r"gave \[23, 2\], where \[frames, 3\]"),
        ({"a": projection("mfcc", arguments={})}, "cannot be built.*inputs"),
        ({"a": projection("mfcc", weights="nowhere")}, "nowhere.*cannot be read"),
        ({"a": projection("mfcc"), "mfcc": {"kind": "fbank"}}, r"failed on.*\[23, 23\]"),
        ({"a": reading("mfcc", "module", name="logarithm", columns=13)}, "not numbers"),
        ({"a": reading("mfcc", "cache", folder=__file__)}, "cannot write there"),
        ({"mfcc": {"kind": "external", "columns": 1}}, "--external"),
        (
            {
                "mfcc": reading(
                    "audio", "module", name="loudness", columns=1, arguments={"step": 320}
                )
            },
            "gave 12 frames, where the network has 23",
        ),
    ],
)
def test_a_mistake_is_named(nodes, message):
    with pytest.raises(AsrkitError, match=message):
        network({"mfcc": MFCC} | nodes)(WAVEFORMS)


def test_an_instance_cannot_be_registered():
    with pytest.raises(AsrkitError, match="not an instance"):
        register_node("a", Projection(1, 1))


def test_any_edit_is_refused_or_gives_the_stated_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = [
        None,
        True,
        -1,
        0,
        3,
        2.5,
        float("nan"),
        10**400,
        "",
        "mfcc",
        "all",
        [],
        [1],
        [[]],
        {},
    ]
    keys = ["kind", "input", "keep", "order", "left", "columns", "warp", "window", "dither", "name"]
    choose, accepted = random.Random(0).choice, 0
    for _ in range(300):
        nodes = every_kind(tmp_path)
        nodes[choose(list(nodes))][choose(keys)] = choose(values)
        with suppress(AsrkitError):
            extractor = network(nodes, dither=0.0)
            assert extractor(WAVEFORMS[2:])[0].shape == (14, extractor.dimension)
            accepted += 1
    assert 10 < accepted < 100
