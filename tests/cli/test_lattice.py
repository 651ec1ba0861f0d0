import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from asrkit.acoustic.adaptation import estimation
from asrkit.decoding.decoder import Decoder
from asrkit.lattice.archive import LATTICES_FILE, LatticeArchive, write_lattices
from asrkit.lattice.header import Utterance
from asrkit.lattice.lattice import WordLattice
from asrkit.model.folder import load_model
from asrkit.speech.store import FeatureStore
from asrkit.transforms.fmllr import estimate_fmllr
from tests.lattice.samples import HEADER, sample_lattice
from tests.recipes.harness import asrkit

# "a b" with probability 0.4, "b b" with 0.3 and "b a" with 0.3, in the second pronunciation of b.
RIVALS = WordLattice(
    *np.array([[0, 0, 1, 2, 2], [1, 2, 3, 3, 3], [2, 3, 3, 3, 2], [0, 1, 1, 1, 0]], np.int32),
    np.full(5, 2, np.int32),
    *np.zeros((2, 5), np.float32),
    lm_scores=np.log([0.4, 0.6, 1, 0.5, 0.5], dtype=np.float32),
    alignment=np.array([6, 5, 2, 8, 7, 2, 8, 7, 8, 7, 6, 5], np.int32),
    frames=np.array([0, 3, 3, 5], np.int32),
)
ARPA = "\\data\\\nngram 1=4\n\n\\1-grams:\n-99 <s>\n-1 </s>\n-0.5 A\n-2 B\n\n\\end\\\n"


def lattice(*arguments):
    return asrkit("lattice", *arguments)


def lines(*arguments):
    return lattice(*arguments).succeeded().output.splitlines()


@pytest.fixture
def decoded(tmp_path):
    (folder := tmp_path / "dev").mkdir()
    items = [("u", RIVALS), ("../v", sample_lattice(0)), ("empty", sample_lattice(0, 1))]
    write_lattices(folder / LATTICES_FILE, HEADER, [(Utterance(n, "s"), x) for n, x in items])
    (folder / "ref.txt").write_text("u B <noise> A\n../v\nempty\nlost a b\n")
    return folder


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("best", ["u a b"]),
        ("best --mbr", ["u b b"]),
        ("best --format ctm", ["u 1 0.000 0.020 a 0.400", "u 1 0.030 0.020 b 0.700"]),
        ("best --format ctm --mbr", ["u 1 0.000 0.020 b 0.600", "u 1 0.030 0.020 b 0.700"]),
        ("best --unit pronunciation", ["u a b(2)"]),
        ("best --unit state", ["u A.1 SIL.1 B.1"]),
        (
            "best --unit phone --format ctm",
            ["u 1 0.000 0.020 A 0.400", "u 1 0.020 0.010 SIL 1.000", "u 1 0.030 0.020 B 0.700"],
        ),
        ("nbest --size 1 --word-penalty 2", ["u\t1\t-4.916\t0.000\t0.000\t-0.916\ta b"]),
        ("confusion", ["u\t1\tb 0.600\ta 0.400", "u\t2\tb 0.700\ta 0.300"]),
        ("oracle --paths", ["u b a"]),
        ("oracle", ["oracle WER 0.00% (0 of 2 words)", "oracle SER 0.00% (0 of 1 sentences)"]),
    ],
)
def test_what_is_printed(decoded, arguments, expected):
    action, *flags = arguments.split()
    assert lines(action, decoded, *flags, "--utterance", "u") == expected
    lattice(action, decoded / LATTICES_FILE, *flags).succeeded()


def test_a_reference_without_a_lattice_counts_as_deletions(decoded):
    outcome = lattice("oracle", decoded).succeeded()
    assert "of 4 words" in outcome.output and outcome.messages.endswith("deletions: lost\n")


def test_pruning_keeps_the_best_and_stores_the_weights(decoded, tmp_path):
    out, flags = tmp_path / "new/small.safetensors", ["--lm-weight", 3]
    lattice("prune", decoded, "--beam", 0, "--out", out, *flags).succeeded()
    assert lines("nbest", out) == lines("nbest", decoded, "--size", 1, *flags)
    assert "LM weight 3," in lattice("info", out).output


def test_slf_there_and_back(decoded, tmp_path):
    slf, back = tmp_path / "slf", tmp_path / "back"
    lattice("to-slf", decoded, "--out", slf).succeeded()
    assert sorted(path.name for path in slf.glob("*.slf")) == ["%2E.%2Fv.slf", "empty.slf", "u.slf"]
    (slf / "broken.lat").write_text("N=1 L=0\nI=x\n")
    (slf / "._u.slf").write_bytes(b"\0\5")
    assert (
        "._u" not in lattice("from-slf", slf, "--out", back).refused("broken.lat, line 2").messages
    )
    assert lines("best", back, "--format", "ctm") == lines("best", decoded, "--format", "ctm")
    lattice("best", back, "--unit", "phone").refused("no alignments")


def test_a_union_follows_its_weights(decoded, tmp_path):
    other, header = tmp_path / "other.safetensors", replace(HEADER, words=("<noise>", "A", "c"))
    write_lattices(other, header, [(Utterance("u", "s"), RIVALS)])
    for weights, expected in ((9, 1), "u b b"), ((1, 9), "u c c"):
        out = tmp_path / expected
        outcome = lattice("union", decoded, other, "--out", out, "--weights", *weights).succeeded()
        assert "lacks 2 of the utterances" in outcome.messages
        assert lines("best", out, "--mbr")[1:] == ["empty", expected]


def test_another_language_model(decoded, tmp_path):
    (lm := tmp_path / "lm.arpa").write_text(ARPA)
    outcome = lattice("rescore", decoded, "--lm", lm, "--out", tmp_path / "new").succeeded()
    assert "lacks 1 words" in outcome.messages and "città" in outcome.messages
    scores = [line.split("\t")[5] for line in lines("nbest", tmp_path / "new", "--utterance", "u")]
    assert scores == [f"{score * math.log(10):.3f}" for score in (-3.5, -3.5, -5)]


def test_a_damaged_lattice_does_not_stop_the_others(decoded):
    content = (decoded / LATTICES_FILE).read_bytes()
    (decoded / LATTICES_FILE).write_bytes(content[:330] + b"????" + content[334:])
    assert len(lattice("best", decoded).refused("utterance u").output.splitlines()) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("prune dev --beam 1 --out dev", "reads it"),
        ("prune dev --beam 1 --out dev/ref.txt", "this is a file"),
        ("prune dev --beam nan --out new", "--beam is nan"),
        ("best dev --lm-weight 0", "--lm-weight is 0"),
        ("best dev --utterance w", "no utterance w"),
        ("best dev --mbr --unit phone", "words only"),
        ("best dev/ref.txt", "from-slf"),
        ("best .", "Did you mean dev?"),
        ("nbest dev --size 0", "--size is 0"),
        ("union dev dev --weights 1 --out new", "needs 2 numbers"),
        ("rescore dev --out new", "--lm, --model"),
        ("rescore dev --model m --out new", "--cuts"),
        ("from-slf dev --out new", ".slf or .lat"),
        ("from-slf dev/ref.txt --out new", "ref.txt, line 1"),
    ],
)
def test_mistakes(decoded, arguments, message, monkeypatch):
    monkeypatch.chdir(decoded.parent)
    lattice(*arguments.split()).refused(message)
    assert list(decoded.parent.iterdir()) == [decoded]


def rescore_with(run, lattices, stage, out, cuts=None):
    sources = "--model", run / stage / "model", "--cuts", cuts or run / "data/test.cuts.jsonl"
    return lattice("rescore", run / lattices / "decode/test", *sources, "--out", out)


def test_the_recipe_s_results_follow_from_its_lattices(tiny_run):
    folder = tiny_run / "tri3/decode/test"
    assert lattice("best", folder).output == (folder / "hyp.txt").read_text()
    assert lattice("best", folder, "--format", "ctm").output == (folder / "hyp.ctm").read_text()


def acoustic_total(folder):
    return sum(float(line.split("\t")[3]) for line in lines("nbest", folder, "--size", 1))


def test_a_model_gives_another_s_lattices_the_scores_of_its_own(tiny_run, tmp_path):
    own = acoustic_total(tiny_run / "tri2/decode/test")
    for stage, tolerance in ("tri2", 0.002), ("tri1", 0.05):
        rescore_with(tiny_run, stage, "tri2", tmp_path / stage).succeeded()
        assert acoustic_total(tmp_path / stage) == pytest.approx(own, rel=tolerance)
    assert acoustic_total(tiny_run / "tri1/decode/test") != pytest.approx(own, rel=0.05)


def test_lattices_give_transforms_as_good_as_the_decoder_s(tiny_run, tmp_path, monkeypatch):
    def watched(*arguments):
        estimate = estimate_fmllr(*arguments)
        gains.append(estimate.gain)
        return estimate

    gains, [features] = [], tiny_run.glob(".cache/features-test-*/output")
    monkeypatch.setattr(estimation, "estimate_fmllr", watched)
    model, store = load_model(tiny_run / "tri3/model", torch.device("cpu")), FeatureStore(features)
    batch = store.batch(slice(0, len(store.lengths)), model.device)
    Decoder.stored_with(model, tiny_run / "tri3/model").scores(batch)
    by_decoding = sum(gains)
    gains.clear()
    rescore_with(tiny_run, "tri3", "tri3", tmp_path).succeeded()
    assert sum(gains) == pytest.approx(by_decoding, rel=0.2) and by_decoding > 1000
    assert lines("best", tmp_path) == lines("best", tiny_run / "tri3/decode/test")


def test_audio_that_does_not_fit_the_lattices(tiny_run, tmp_path):
    first, *rest = (tiny_run / "data/test.cuts.jsonl").read_text().splitlines()
    cuts, cut, out = tmp_path / "cuts.jsonl", json.loads(first), tmp_path / "new"
    for text, message in ("[]", "line 1"), ("", f"no cut for {cut['id']}"):
        cuts.write_text("\n".join([text, *rest]))
        rescore_with(tiny_run, "tri1", "tri1", out, cuts).refused(message)
    cuts.write_text("\n".join([json.dumps(cut | {"duration": 0.3}), *rest]))
    rescore_with(tiny_run, "tri1", "tri1", out, cuts).refused(cut["id"], "frames")
    assert len(LatticeArchive(out)) == len(rest)
