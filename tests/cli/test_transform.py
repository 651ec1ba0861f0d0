"""`asrkit transform`, with kaldiio to write and read its files."""

import kaldiio
import numpy as np
import pytest

from tests.recipes.harness import asrkit

RANDOM = np.random.default_rng(0)
FEATURES = {name: RANDOM.standard_normal((5, 4), np.float32) for name in ("a1", "a2", "b1")}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kaldiio.save_ark("feats.ark", FEATURES)
    (tmp_path / "utt2spk").write_text("a1 a\na2 a\nb1 b\n")


def applied(transform, source, target):
    arguments = transform, f"ark:{source}", f"ark:{target}", "--utt2spk", "utt2spk"
    asrkit("transform", "apply", *arguments).succeeded()
    return dict(kaldiio.load_ark(target))


def saved(name, keys, shape):
    """Its name as an argument, and the matrix of each utterance."""
    matrices = {key: RANDOM.standard_normal(shape, np.float32) for key in keys or [""]}
    kaldiio.save_ark(name, matrices) if keys else kaldiio.save_mat(name, matrices[""])
    own = {x: next(m for key, m in matrices.items() if x.startswith(key)) for x in FEATURES}
    return "ark:" * bool(keys) + name, own


@pytest.mark.parametrize(("inner_offset", "outer_offset"), [(0, 0), (0, 1), (1, 0), (1, 1)])
@pytest.mark.parametrize(
    ("inner_keys", "outer_keys"), [("", ""), ("", "ab"), ("ab", FEATURES), (FEATURES, "ab")]
)
def test_composing_equals_applying_in_turn(inner_keys, outer_keys, inner_offset, outer_offset):
    inner, matrices = saved("inner", inner_keys, (3, 4 + inner_offset))
    outer, _ = saved("outer", outer_keys, (2, 3 + outer_offset))
    for name, found in applied(inner, "feats.ark", "once.ark").items():
        padded = np.pad(FEATURES[name], ((0, 0), (0, inner_offset)), constant_values=1)
        np.testing.assert_allclose(found, padded @ matrices[name].T, atol=1e-5)
    both = "ark:both" if outer_keys else "both"
    flags = ["--utt2spk", "utt2spk", *["--inner-is-affine"] * inner_offset]
    asrkit("transform", "compose", outer, inner, both, *flags).succeeded()
    twice, at_once = applied(outer, "once.ark", "twice.ark"), applied(both, "feats.ark", "all.ark")
    for name in FEATURES:
        np.testing.assert_allclose(at_once[name], twice[name], atol=1e-4)


def test_a_matrix_that_is_missing_or_does_not_fit_is_named():
    kaldiio.save_ark("some", {"a1": np.eye(4, dtype="f4"), "a2": np.eye(7, dtype="f4")})
    outcome = asrkit("transform", "apply", "ark:some", "ark:feats.ark", "ark:out.ark")
    outcome.refused("a2", "7 columns", "b1", "--utt2spk")
    assert [name for name, _ in kaldiio.load_ark("out.ark")] == ["a1"]
    asrkit("transform", "apply", "utt2spk", "ark:feats.ark", "ark:-").refused("utt2spk")


@pytest.mark.parametrize(
    "save",
    [
        lambda x: np.save("m.npy", x),
        lambda x: np.savetxt("m.txt", x, header="mine"),
        lambda x: np.savetxt("m.csv", x, delimiter=",", newline="\r\n", encoding="utf-8-sig"),
        lambda x: np.savetxt("m.mat", x, header="[", footer="]", comments=""),
    ],
)
def test_a_matrix_as_people_save_it(save, tmp_path):
    save(matrix := RANDOM.standard_normal((3, 4)))
    found = applied(next(tmp_path.glob("m.*")), "feats.ark", "out.ark")
    np.testing.assert_allclose(found["a1"], FEATURES["a1"] @ matrix.T, atol=1e-5)


def test_a_table_without_its_prefix_is_explained():
    saved("trans.1", "ab", (4, 4))
    asrkit("transform", "apply", "trans.1", "ark:feats.ark", "ark:out").refused("as ark:trans.1")


def test_decimal_commas_are_not_taken_for_more_columns(tmp_path):
    (tmp_path / "m.txt").write_text("1,5\t2,5\n3,5\t4,5\n")
    asrkit("transform", "apply", "m.txt", "ark:feats.ark", "ark:out").refused("not a matrix")
