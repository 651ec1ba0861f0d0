"""`asrkit import`, what other commands make of its results, and what it refuses."""

import gzip
import shutil
import struct

import numpy as np
import pytest

from tests.oracles.kaldi.objects import Writer
from tests.oracles.kaldi.recipe import GRAPH, LANG, SYSTEM
from tests.recipes.harness import (
    append_line,
    asrkit,
    audio_of,
    read_json,
    replace_text,
    said,
    sentences,
)


def import_model(root, *flags, out="model"):
    folders = root / SYSTEM, "--lang", root / LANG, "--out", root / out
    return asrkit("import", "model", *folders, *flags)


def with_hclg(root, out="model"):
    return import_model(root, "--graph", root / GRAPH, out=out)


def files_of(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def utterance(tiny_corpus):
    name, text = next(iter(said(tiny_corpus, "train").items()))
    return audio_of(tiny_corpus, name), text


@pytest.fixture(scope="module")
def hears(utterance):
    def check(model):
        heard = sentences(asrkit("transcribe", model, utterance[0]).succeeded().output)
        assert list(heard.values()) == [utterance[1]]

    return check


def test_each_source_of_a_graph_transcribes(recipe, tiny_lm, hears):
    for flags in ["--graph", recipe / GRAPH], [], ["--lm", tiny_lm]:
        import_model(recipe, *flags).succeeded()
        hears(recipe / "model")


def test_a_model_without_a_graph_gets_one_later(recipe, tiny_lm, hears):
    grammar = (recipe / LANG / "G.fst").rename(recipe / LANG / "other.fst")
    assert "no graph" in import_model(recipe).succeeded().messages
    model, out = recipe / "model", recipe / "out"
    for command in (
        ["graph", "build", model, "--lm", tiny_lm],
        ["import", "graph", model, grammar],
        ["import", "graph", model, recipe / GRAPH / "HCLG.fst"],
    ):
        asrkit(*command, "--out", out).succeeded()
        hears(out)
        shutil.rmtree(out)


@pytest.mark.parametrize("has_positions", [True, False])
def test_an_imported_model_aligns_as_the_original(
    written, system_of, tiny_run, utterance, tmp_path, has_positions
):
    root = written(system_of("mono", has_positions))
    import_model(root).succeeded()
    (corpus := tmp_path / "corpus").mkdir()
    shutil.copy(utterance[0], corpus / f"a{utterance[0].suffix}")
    (corpus / "a.txt").write_text(utterance[1])

    def edges(model, out):
        asrkit("align", model, corpus, "--out", out, "--format", "json").succeeded()
        words = read_json(out / "a.json")["utterances"][0]["words"]
        return np.array([(word["start"], word["end"]) for word in words])

    expected = edges(tiny_run / "mono/model", tmp_path / "original")
    assert len(expected) == len(utterance[1].split())
    assert abs(edges(root / "model", tmp_path / "imported") - expected).max() < 0.05


@pytest.mark.parametrize(
    "save",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").rstrip().encode("utf-8-sig"),
        lambda text: text.replace(" ", "\t\u00a0").replace("\n", "\r\r").encode("utf-16"),
    ],
    ids=["gzip", "windows", "utf-16"],
)
def test_text_is_read_however_it_was_saved(text_recipe, save):
    paths = [p for p in text_recipe.rglob("*") if p.is_file() and p.name != "vector.fst"]
    with_hclg(text_recipe, "clean").succeeded()
    for path in paths:
        path.write_bytes(save(path.read_text()))
    with_hclg(text_recipe).succeeded()
    assert files_of(text_recipe / "model") == files_of(text_recipe / "clean")


@pytest.mark.parametrize(
    ("name", "old", "new", "parts"),
    [
        ("final.mdl", "<DIMENSION>", "<Nnet3>", ["nnet3", "GMM system"]),
        ("final.mdl", "<DIMENSION>", "<SGMM>", ["subspace"]),
        ("final.mdl", "<PdfClass> 0", "<ForwardPdfClass> 0 <SelfLoopPdfClass> 1", ["chain"]),
        ("final.mdl", "<NUMPDFS> ", "<NUMPDFS> 9999999", ["line", "cannot hold"]),
        ("final.mdl", "<WEIGHTS> [", "<WEIGHTS> [ x", ["line", "numbers"]),
        ("final.alimdl", "<WEIGHTS> [", "<WEIGHTS> [ 1", ["differ in size"]),
        ("tree", "ContextDependency 3 1", "ContextDependency 30 1", ["30 phones", "limit"]),
        ("tree", "CE 1 ", "CE 2 ", ["not the tree of"]),
        ("cmvn_opts", "\n", "--skip-dims=1", ["line 1", "--skip-dims=1"]),
        ("splice_opts", "--left-context=4", "--left-context=x", ["line 1", "whole number"]),
    ],
)
def test_a_system_that_cannot_be_used_is_refused(text_recipe, name, old, new, parts):
    replace_text(text_recipe / SYSTEM / name, old, new)
    with_hclg(text_recipe).refused(text_recipe / SYSTEM / name, *parts)
    assert not (text_recipe / "model").exists()


@pytest.mark.parametrize("option", ["--htk-compat=true", "--window-type=sine", "--num-cepz=13"])
def test_options_that_the_front_end_lacks_are_named(recipe, option):
    append_line(recipe / "conf/mfcc.conf", option)
    with_hclg(recipe).refused("mfcc.conf, line 4", option)


def test_features_are_never_guessed(recipe):
    moved = (recipe / "conf/mfcc.conf").rename(recipe / "mine.conf")
    import_model(recipe).refused("--mfcc-config")
    import_model(recipe, "--mfcc-config", moved).succeeded()


@pytest.mark.parametrize("has_options", [True, False])
def test_a_system_with_pitch_is_refused(recipe, has_options):
    matrix = np.ones((16, 9 * (13 + 3)))  # as wide as 11 frames of 13 and an offset
    (recipe / SYSTEM / "final.mat").write_bytes(Writer(True).put(matrix).file())
    if not has_options:
        (recipe / SYSTEM / "splice_opts").unlink()
    with_hclg(recipe).refused("final.mat", "144 columns", "pitch")


def test_missing_files_and_other_transforms_are_named(recipe):
    (recipe / SYSTEM / "final.lvtln").touch()
    with_hclg(recipe).refused("final.lvtln", "VTLN")
    (recipe / SYSTEM / "final.lvtln").unlink()
    (recipe / SYSTEM / "final.mat").unlink()
    with_hclg(recipe).refused("16 dimensions", "no final.mat")
    (recipe / SYSTEM / "final.mdl").unlink()
    with_hclg(recipe).refused("no final.mdl")
    (recipe / SYSTEM / "final.mdl").symlink_to("35.mdl")
    with_hclg(recipe).refused("final.mdl", "link", "cp -rL")


def test_a_count_is_checked_against_the_size_of_the_file(recipe):
    huge = b"\4" + struct.pack("<i", 2**31 - 1)
    (recipe / SYSTEM / "final.mat").write_bytes(b"\0BFM " + 2 * huge + bytes(64))
    with_hclg(recipe).refused("final.mat, byte 2", "2,147,483,647")


def test_the_graph_of_another_system_is_refused(recipe, written, system_of):
    for stage in "mono", "tri1":
        graph = written(system_of(stage)) / GRAPH
        import_model(recipe, "--graph", graph).refused(graph / "HCLG.fst", "transition ids")


def test_the_tables_of_another_lang_directory_are_refused(recipe):
    words = (recipe / GRAPH / "words.txt").read_text().splitlines()
    replace_text(recipe / GRAPH / "words.txt", f"{words[1]}\n", "STRANGER 1\n")
    with_hclg(recipe).refused("HCLG.fst", "STRANGER")
    replace_text(recipe / SYSTEM / "phones.txt", "SIL_B 2", "OTHER 2")
    with_hclg(recipe).refused("phones.txt", "numbers the phones otherwise")


def test_a_failure_loses_nothing(recipe):
    with_hclg(recipe, out=LANG).refused(recipe / LANG, "will not replace")
    with_hclg(recipe).succeeded()
    before = files_of(recipe / "model")
    (recipe / GRAPH / "HCLG.fst").write_bytes((recipe / GRAPH / "HCLG.fst").read_bytes()[:-9])
    with_hclg(recipe).refused("HCLG.fst", "truncated")
    assert files_of(recipe / "model") == before


def test_the_size_of_a_graph_is_limited(recipe, tiny_lm):
    import_model(recipe, "--max-arcs", 10).refused("G.fst", "--max-arcs is 10")
    import_model(recipe, "--max-arcs", 10, "--lm", tiny_lm).refused("--max-arcs is 10")


def test_a_grammar_in_text_may_have_epsilons_and_repeat_words(recipe, utterance, hears):
    words = utterance[1].split()
    lines = [f"{i} {i + 1} {word.lower()} {word.lower()}" for i, word in enumerate(words)]
    lines += [f"0 1 {words[0].lower()} {words[0].lower()} 3", "0 1 <eps> <eps> 9", f"{len(words)}"]
    (recipe / "G.txt").write_text("\n".join(lines))
    (recipe / "words.txt").write_text((recipe / LANG / "words.txt").read_text().lower())
    with_hclg(recipe).succeeded()
    command = "import", "graph", recipe / "model", recipe / "G.txt", "--out", recipe / "model"
    asrkit(*command).succeeded()
    hears(recipe / "model")
    append_line(recipe / "G.txt", "\n1 0 <eps> <eps>")
    asrkit(*command).refused("G.txt", "epsilon")
