"""Models, tables and results, passed to and from Kaldi's own programs."""

import os

import numpy as np
import pytest

from asrkit.io.ark import read_ark
from benchmarks.kaldi.interchange import exported, imported, prepare, sentences
from benchmarks.kaldi.programs import NO_KALDI, has_kaldi
from benchmarks.kaldi.training import Sizes, train
from tests.recipes.harness import asrkit, read_json

TOLERANCE = 1e-2
CEPSTRA = "data/test/mfcc.ark"


@pytest.fixture(scope="module")
def kaldi(tiny_run, tiny_lm, tmp_path_factory):
    if not has_kaldi():
        assert not os.environ.get("KALDI_BIN"), NO_KALDI  # CI sets it, and may not skip
        pytest.skip(NO_KALDI)
    return prepare(tiny_run, tiny_lm, tmp_path_factory.mktemp("kaldi"))


@pytest.fixture(scope="module")
def trained(kaldi):
    train(kaldi, Sizes(iterations=5, leaves=100, gaussians=450))
    return kaldi


@pytest.fixture(scope="module")
def weights(tiny_run):
    search = read_json(tiny_run / "tri3/model/search.json")
    return search["lm_weight"], search["word_penalty"]


def assert_agree(found, stage):
    assert found.same_cepstra < TOLERANCE
    # Both sides round their MFCCs, and a synthetic voice's narrow Gaussians magnify that.
    assert found.from_audio < 10 * TOLERANCE
    assert all(found.kaldi_words.values()) and found.from_kaldis_features == found.kaldi_words
    # From the audio, each side estimates fMLLR from its own lattices.
    differing = [name for name, words in found.kaldi_words.items() if found.words[name] != words]
    assert len(differing) <= (2 if stage == "tri3" else 0)


def assert_equal_tables(ours, theirs, tolerance=0.0):
    assert theirs and list(ours) == list(theirs)
    for name, values in theirs.items():
        np.testing.assert_allclose(ours[name], values, rtol=0, atol=tolerance)


@pytest.mark.parametrize("stage", ["mono", "tri1", "tri3"])
def test_we_decode_with_kaldis_model_as_it_does(trained, stage):
    assert_agree(imported(trained, stage), stage)


@pytest.mark.parametrize("stage", ["tri1", "tri3"])
def test_kaldi_decodes_with_our_model_as_we_do(kaldi, tiny_run, stage):
    assert_agree(exported(kaldi, tiny_run, stage), stage)


def test_kaldi_finds_our_best_paths_in_our_lattices(kaldi, tiny_run, weights):
    decoded, out = tiny_run / "tri3/decode/test", kaldi.root / "lattices"
    asrkit("export", "lattices", decoded, "--out", out).succeeded()
    asrkit("export", "lattices", decoded, "--out", f"ark,t:{out}/lat.txt").succeeded()
    asrkit("export", "model", tiny_run / "tri3/model", "--out", out / "model").succeeded()
    boundaries = "lattices/model/lang/phones/word_boundary.int lattices/model/final.mdl"
    aligned = f"lattice-align-words --output-error-lats=false {boundaries}"
    tables = [
        "ark:gunzip -c lattices/lat.1.gz |",
        "ark:lattices/lat.txt",
        f"ark:{aligned} ark:lattices/lat.txt ark:- |",
    ]
    for table in tables:
        found = kaldi.best_words(table, "lattices/words.txt", *weights)
        assert found == sentences((decoded / "hyp.txt").read_text())


def test_kaldi_aligns_as_we_do(kaldi, tiny_run):
    model, data = tiny_run / "tri3/model", kaldi.root / "data/test"
    asrkit("export", "alignments", model, data, "--out", kaldi.root / "ali").succeeded()
    ids = dict(map(str.split, kaldi.read("ali/lang/words.txt").splitlines()))
    said = sentences(kaldi.read("data/test/text"))
    lines = (f"{name} {' '.join(map(ids.get, words))}\n" for name, words in said.items())
    (data / "text.int").write_text("".join(lines))
    features = kaldi.features("ali", "data/test", "ark:ali/trans.1")
    kaldi(
        "gmm-align --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=40 ali/tree ali/final.mdl "
        f"ali/lang/L.fst {features} ark:data/test/text.int ark:ali/theirs"
    )
    phones = []
    for table in "'ark:gunzip -c ali/ali.1.gz |'", "ark:ali/theirs":
        kaldi(f"ali-to-phones --per-frame ali/final.mdl {table} ark:ali/phones")
        phones.append(np.concatenate(list(kaldi.table("ali/phones").values())))
    assert np.mean(phones[0] == phones[1]) > 0.95  # our features are dithered


def test_kaldi_finds_our_words_in_our_log_likelihoods(kaldi, tiny_run, weights):
    model, data = tiny_run / "tri3/model", kaldi.root / "data/test"
    asrkit("export", "log-likelihoods", model, data, "--out", kaldi.root / "likes").succeeded()
    kaldi(
        f"latgen-faster-mapped --acoustic-scale={1 / weights[0]} --beam=20 likes/final.mdl "
        "likes/graph/HCLG.fst ark:likes/loglikes.1.ark ark:likes/lat"
    )
    found = kaldi.best_words("ark:likes/lat", "likes/graph/words.txt", *weights)
    assert found == sentences(asrkit("transcribe", model, data).succeeded().output)


@pytest.mark.parametrize(("form", "method"), [("CM", 2), ("CM2", 3), ("CM3", 5)])
def test_compressed_archives_both_ways(kaldi, tmp_path, form, method):
    theirs, ours, plain = (tmp_path / name for name in ("theirs.ark", "ours.ark", "plain.ark"))
    kaldi(f"copy-feats --compress --compression-method={method} ark:{CEPSTRA} ark:{theirs}")
    asrkit("features", kaldi.root / CEPSTRA, ours, "--compress-as", form).succeeded()
    for archive in theirs, ours:
        assert f"\0B{form} ".encode() in archive.read_bytes()[:40]
        kaldi(f"copy-feats ark:{archive} ark:{plain}")
        assert_equal_tables(dict(read_ark(archive)), kaldi.table(plain), 1e-4)


def test_text_archives_both_ways(kaldi, tmp_path):
    kaldi(f"copy-feats ark:{CEPSTRA} ark,t:{tmp_path}/theirs")
    assert_equal_tables(dict(read_ark(tmp_path / "theirs")), kaldi.table(CEPSTRA), 1e-4)
    asrkit("features", kaldi.root / CEPSTRA, f"ark,t:{tmp_path}/ours").succeeded()
    kaldi(f"copy-feats ark:{tmp_path}/ours ark:{tmp_path}/back")
    assert (tmp_path / "back").read_bytes() == (kaldi.root / CEPSTRA).read_bytes()


def test_htk_files_both_ways(kaldi, tmp_path):
    expected = kaldi.table(CEPSTRA)
    (tmp_path / "theirs").mkdir()
    kaldi(f"copy-feats-to-htk --output-dir={tmp_path}/theirs --output-ext=htk ark:{CEPSTRA}")
    asrkit("features", f"htk:{tmp_path}/theirs", tmp_path / "read.ark").succeeded()
    assert_equal_tables(kaldi.table(tmp_path / "read.ark"), expected)

    asrkit("features", kaldi.root / CEPSTRA, f"htk:{tmp_path}/ours").succeeded()
    (tmp_path / "scp").write_text("".join(f"{n} {tmp_path}/ours/{n}.htk\n" for n in expected))
    kaldi(f"copy-feats --htk-in scp:{tmp_path}/scp ark:{tmp_path}/back")
    assert_equal_tables(kaldi.table(tmp_path / "back"), expected)
