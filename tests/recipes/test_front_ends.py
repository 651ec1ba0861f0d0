"""Each front end, from a recipe to the commands that use its model."""

import json
import shutil

import jiwer
import kaldiio
import numpy as np
import pytest
import soundfile
import torch

from asrkit import AsrkitError, Recognizer
from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.network.tables import ExternalRows
from asrkit.recognizer.streaming.frames import Framer
from asrkit.speech import batches
from asrkit.speech.pieces import read_pieces
from asrkit.speech.sources import open_source
from tests.oracles.front_end import speech_like
from tests.recipes.harness import asrkit, audio_of, run_tiny, said, sentences, skipped

QUICK = "until=mono", "jobs=1"
UTTERANCE = "f2-001"


def joining(table, columns=3):
    nodes = f"{{more:{{kind:external,source:'{table}',columns:{columns}}}}}"
    inputs = "features.nodes.all.input=[mfcc,envelope,voicing,more]"
    return "features=network", f"+features.nodes={nodes}", inputs


@pytest.fixture(scope="module")
def table(tiny_corpus, tmp_path_factory):
    """Three filter banks of every utterance, framed in another way."""
    table = f"ark:{tmp_path_factory.mktemp('table')}/more.ark"
    settings = "features=fbank", "mel_bins=3", "snip_edges=false"
    flat = tmp_path_factory.mktemp("flat")
    for path in tiny_corpus.glob("wav/*/*/*"):
        shutil.copy(path, flat)
    asrkit("features", flat, table, *settings).succeeded()
    return table


@pytest.fixture(scope="module")
def joined_run(tiny_corpus, table, tmp_path_factory):
    out = tmp_path_factory.mktemp("joined")
    run_tiny(tiny_corpus, out, *QUICK, *joining(table)).succeeded()
    return out


def test_plp_with_voicing_transcribes_aligns_and_streams(tiny_corpus, tmp_path):
    run_tiny(tiny_corpus, tmp_path, *QUICK, "features=plp", "features.voicing=true").succeeded()
    recognizer, texts = Recognizer.load(tmp_path / "mono/model"), said(tiny_corpus, "test")
    names = [name for name in texts if name.startswith("m3")]
    paths, stream = [audio_of(tiny_corpus, name) for name in names], recognizer.stream()
    streamed = [each for path in paths for each in stream.feed(soundfile.read(path)[0])]
    for heard in recognizer.transcribe(paths, speakers=[0] * 6), streamed + stream.finish():
        words = " ".join(each.text for each in heard)
        assert jiwer.wer(" ".join(map(texts.get, names)), words) < 0.15
    assert len(recognizer.align(paths[0], texts[names[0]]).words) == len(texts[names[0]].split())


@pytest.mark.parametrize("block", [1600, 90])
def test_a_stream_gives_voicing_its_longer_window(block):
    extractor = FeatureExtractor(FeatureConfig(dither=0.0, voicing=True))
    waveform, framer = speech_like(5000), Framer(extractor)
    found = [framer.take(waveform[start : start + block]) for start in range(0, 5000, block)]
    found.append(framer.take(waveform[:0], last=True))
    expected, _ = extractor([torch.from_numpy(waveform)])
    np.testing.assert_allclose(np.concatenate(found), expected, atol=1e-3, rtol=0)


def test_a_table_is_joined_in_transcribing_as_in_training(joined_run, tiny_corpus, table):
    model, cuts = joined_run / "mono/model", joined_run / "data/test.cuts.jsonl"
    expected = sentences((joined_run / "mono/decode/test/hyp.txt").read_text())
    assert table not in (model / "model.json").read_text()
    heard = asrkit("transcribe", model, cuts, "--external", table).succeeded()
    assert sentences(heard.output) == expected
    base = f"ark:{joined_run}/base.ark"
    asrkit(
        "features", cuts, base, "--model", model, "--base", f"--external=more={table}"
    ).succeeded()
    ours, given = (dict(kaldiio.load_ark(each[4:]))[UTTERANCE] for each in (base, table))
    np.testing.assert_array_equal(ours[:, -3:], given[: len(ours)])
    assert UTTERANCE in asrkit("transcribe", model, base).succeeded().output


def test_what_cannot_be_given_the_table_says_so(joined_run, tiny_corpus, tiny_run, table, tmp_path):
    model, path = joined_run / "mono/model", audio_of(tiny_corpus, UTTERANCE)
    asrkit("transcribe", model, path).refused("--external more=scp:FILE")
    asrkit("transcribe", model, path, f"--external=less={table}").refused("NODE=TABLE", "more")
    asrkit("transcribe", tiny_run / "mono/model", path, "--external", table).refused("no external")
    other = shutil.copy(path, tmp_path / f"other{path.suffix}")
    asrkit("transcribe", model, other, "--external", table).refused('no "other"')
    recognizer = Recognizer.load(model)
    for use in (
        recognizer.stream,
        lambda: recognizer.transcribe(path),
        lambda: recognizer.align(path, ""),
    ):
        with pytest.raises(AsrkitError, match="its node more"):
            use()


def test_a_changed_table_is_read_again_and_checked(joined_run, tiny_corpus, table, tmp_path):
    run_tiny(tiny_corpus, tmp_path / "out", *joining(table, 4)).refused(
        "more.columns is 4", "has 3"
    )
    values, path = dict(kaldiio.load_ark(table[4:])), tmp_path / "more.ark"
    for count in None, 20:
        kaldiio.save_ark(str(path), values | {UTTERANCE: values[UTTERANCE][:count]})
        overrides = *QUICK, *joining(f"ark:{path}"), "stages.mono.decode.enabled=false"
        run_tiny(tiny_corpus, tmp_path / "out", *overrides).succeeded()
    assert "has 20 frames, but its audio has" in skipped(tmp_path / "out")[UTTERANCE]


def test_rows_follow_the_audio_through_cuts_pieces_and_stretches(monkeypatch):
    """The table is the audio's own energy, which a node also computes from what is left of it."""
    monkeypatch.setattr(batches, "BATCH_SECONDS", 25.0)
    steps = np.random.default_rng(0).uniform(0.01, 0.1, 500) * (np.arange(500) % 70 < 63)
    waveform = (np.repeat(steps, 1600) * np.cos(np.pi / 2 * np.arange(800000) + 1)).astype("f4")
    energy = {"kind": "mfcc", "cepstra": 1, "use_energy": True}
    nodes = {"a": energy, "b": {"kind": "external", "columns": 1}}
    config = FeatureConfig(
        kind="network", nodes=nodes | {"c": {"kind": "join", "input": ["a", "b"]}}
    )
    whole, _ = FeatureExtractor(FeatureConfig(**energy))([torch.from_numpy(waveform)])
    rows = ExternalRows(config, {"b": whole.numpy()})
    source = open_source(waveform, 16000)._replace(external=lambda: rows)
    stretches = [each for batch in batches.plan_batches({0: source}) for each in batch]
    pieces = [piece for each in stretches for piece in read_pieces(each, FeatureExtractor(config))]
    assert len(pieces) > len(stretches) == 2
    own, given = torch.cat([piece.features for piece in pieces]).T
    assert len(own) < len(whole) - 400
    assert ((own - given).abs() > 0.02).float().mean() < 0.01  # those that straddle a cut


def test_a_network_in_a_file_finds_an_installed_module(tiny_corpus, tmp_path, monkeypatch):
    (package := tmp_path / "own-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: own\nVersion: 1\n")
    (package / "entry_points.txt").write_text(
        "[asrkit.nodes]\nown = tests.oracles.nodes:Loudness\n"
    )
    nodes = {"a": {"kind": "module", "name": "own", "input": "audio", "columns": 1}}
    (tmp_path / "own.yaml").write_text(json.dumps({"kind": "network", "nodes": nodes}))
    command = "features", audio_of(tiny_corpus, UTTERANCE), f"ark:{tmp_path}/a.ark"
    asrkit(*command, f"features={tmp_path}/own.yaml").refused('"own"', "asrkit.nodes")
    monkeypatch.syspath_prepend(tmp_path)
    asrkit(*command, "voicing=true", f"features={tmp_path}/own.yaml").succeeded()
    assert dict(kaldiio.load_ark(f"{tmp_path}/a.ark"))[UTTERANCE].shape[1] == 2
