"""`asrkit graph`, and the limit on a graph's size."""

import re

import pytest

from tests.recipes.harness import (
    asrkit,
    audio_of,
    edit_json,
    read_json,
    run_tiny,
    said,
    sentences,
)

WAYS_OUT = "asrkit lm prune", "rescore_lm=FILE", "search.on_the_fly=true"


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("ASRKIT_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def lm(tiny_corpus):
    return tiny_corpus / "etc/synthetic.lm"


@pytest.fixture
def model(tiny_run):
    return tiny_run / "tri3/model"


def build(model, lm, out, *flags):
    return asrkit("graph", "build", model, "--lm", lm, "--out", out, *flags)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


def renamed(tiny_corpus, folder, old, new):
    """The corpus's LM and lexicon, with one word spelt otherwise."""
    paths = folder / "new.lm", folder / "new.dic"
    for path in paths:
        text = (tiny_corpus / f"etc/synthetic{path.suffix}").read_text("utf-8")
        path.write_text(text.replace(old, new), "utf-8")
    return paths


def test_the_recipes_lm_gives_the_recipes_model_and_is_cached(model, lm, tmp_path):
    assert "graph" in build(model, lm, tmp_path / "a").succeeded().steps_run
    assert build(model, lm, tmp_path / "b").succeeded().steps_run == set()
    assert files(tmp_path / "a") == files(tmp_path / "b") == files(model)
    assert any((tmp_path / "cache/graphs").iterdir())


def test_a_model_learns_a_word_in_place_and_keeps_its_settings(model_copy, tiny_corpus, tmp_path):
    utterance, words = next(iter(said(tiny_corpus, "test").items()))
    lm, lexicon = renamed(tiny_corpus, tmp_path, words.split()[0], "SJÖ")
    edit_json(model_copy / "search.json", beam=15.5)
    (model_copy / "notes.txt").write_text("mine")
    build(model_copy, lm, model_copy, "--lexicon", lexicon).succeeded()
    heard = asrkit("transcribe", model_copy, audio_of(tiny_corpus, utterance)).succeeded()
    assert "SJÖ" in sentences(heard.output)[utterance].split()
    assert read_json(model_copy / "search.json")["beam"] == 15.5
    assert (model_copy / "notes.txt").read_text() == "mine"


def test_a_model_without_a_graph_is_told_how_to_get_one(model_copy, lm, tmp_path):
    for name in "graph.safetensors", "search.json":
        (model_copy / name).unlink()
    for action in "info", "draw":
        asrkit("graph", action, model_copy).refused("no graph", "asrkit graph build")
    build(model_copy, lm, tmp_path / "new").succeeded()
    asrkit("graph", "info", tmp_path / "new").succeeded()


def test_an_unknown_phone_is_refused_with_its_line(model, lm, tiny_corpus, tmp_path):
    first = (tiny_corpus / "etc/synthetic.dic").read_text().splitlines()[0]
    word, lexicon = first.split()[0], tmp_path / "new.dic"
    lexicon.write_text(f";; tS\n{first}\n\n{word}(2)\t0.5  tS # rare\n")
    outcome = build(model, lm, tmp_path / "new", "--lexicon", lexicon)
    outcome.refused(f'{lexicon}, line 4: "{word}"', '"tS"', "asrkit info")


def test_bad_input_leaves_nothing_and_destroys_nothing(model, lm, tmp_path):
    out, absent = tmp_path / "new", tmp_path / "absent"
    build(absent, lm, out).refused(absent, "no such folder")
    build(model, absent, out).refused(absent, "no such file")
    build(model, lm, out, "--lexicon", absent).refused(absent, "no such file")
    build(model, lm, out, "--max-arcs", 0).refused("--max-arcs is 0")
    build(model, lm, out, "--max-arcs", 10).refused(lm, "--max-arcs is 10", *WAYS_OUT)
    assert not out.exists()
    out.mkdir()
    (out / "model.json").write_text("mine")
    build(model, lm, out).refused(out, "not written by asrkit", "--out")
    assert files(out) == {"model.json": b"mine"}


def test_a_recipe_refuses_a_large_graph_before_any_features(tiny_corpus, tmp_path):
    outcome = run_tiny(tiny_corpus, tmp_path, "graph.max_arcs=10")
    assert outcome.refused("graph.max_arcs is 10", *WAYS_OUT).steps_run == {"corpus", "lexicon"}


def test_info_agrees_with_the_recipes_report(model):
    output = asrkit("graph", "info", model).succeeded().output
    lines, report = dict(re.findall(r"(\w+): +(.*)", output)), model.parent / "log/graph.json"
    figures = read_json(report)
    assert (int(lines["states"]), int(lines["arcs"])) == (figures["states"], figures["arcs"])
    bounds = [float(bound) for bound in lines["stochasticity"].split(" to ")]
    assert bounds == pytest.approx(figures["stochasticity"]["HCLG"], abs=0.002)


@pytest.mark.parametrize(
    ("kind", "label"),
    [("G", "SEVEN/"), ("L", r"\w+_B:SEVEN"), ("lg", r"\w+_B"), ("HCLG", r"SIL\.0 \(\d+\)")],
)
def test_each_graph_is_drawn_with_names(model, lm, kind, label):
    flags = ["--lm", lm] if kind in ("G", "lg") else []
    dot = asrkit("graph", "draw", model, "--graph", kind, *flags).succeeded().output
    assert dot.startswith("digraph {") and re.search(rf'-> \d+ \[label="{label}', dot)


def test_a_drawing_holds_every_arc_or_counts_the_rest(model):
    figures = read_json(model.parent / "log/graph.json")
    whole = asrkit("graph", "draw", model, "--max-states", figures["states"]).output
    assert whole.count("->") + whole.count("doublecircle") == figures["arcs"]
    part = asrkit("graph", "draw", model, "--max-states", 5).output
    assert len(set(re.findall(r"^  (\d+) ->", part, re.MULTILINE))) == 5
    hidden = sum(map(int, re.findall(r'"(\d+) more"', part)))
    states = "|".join(set(re.findall(r"^  (\d+) ->", part, re.MULTILINE)))
    expected = re.findall(rf"^  ({states}) ->", whole, re.MULTILINE)
    assert hidden + len(re.findall(r"-> \d", part)) == len(expected)


def test_words_stay_text_in_a_drawing(model, tiny_corpus, tmp_path):
    lm, lexicon = renamed(tiny_corpus, tmp_path, "SEVEN", 'a"];\\N&lt;')
    build(model, lm, tmp_path / "new", "--lexicon", lexicon).succeeded()
    dot = asrkit("graph", "draw", tmp_path / "new", "--graph", "L").succeeded().output
    assert r":a\"];\\N&amp;lt;" in dot


def test_draw_refuses_flags_that_do_not_fit(model, lm):
    asrkit("graph", "draw", model, "--graph", "G").refused("--lm FILE")
    asrkit("graph", "draw", model, "--lm", lm).refused("--graph G")
    asrkit("graph", "draw", model, "--max-states", 0).refused("--max-states is 0")
