"""The report as Chromium shows it, set beside jiwer's counts and the run's own files."""

import shutil
from collections import Counter

import jiwer
import numpy as np
import pytest
import soundfile

from asrkit.recipe.results import update_report
from tests.recipes.harness import (
    STAGES,
    audio_of,
    edit_json,
    history,
    replace_text,
    run_tiny,
    scores,
    sentences,
)

MARKUP = '<img/src=x/onerror="document.title=1">&amp;</table>'


def show(browser, report, folder):
    """A copy far from its run, which must fetch nothing and raise no complaint."""
    copy, page, events = folder / "moved.html", browser.new_page(offline=True), []
    shutil.copy(report, copy)
    page.on("request", lambda request: events.append(request.url))
    page.on("console", lambda message: events.append(message.text))
    page.goto(copy.as_uri())
    assert events == [copy.as_uri()]
    return page


@pytest.fixture(scope="module")
def page(browser, an4_run, tmp_path_factory):
    return show(browser, an4_run / "report.html", tmp_path_factory.mktemp("report"))


@pytest.fixture(scope="module")
def texts(an4_run):
    folder = an4_run / "tri3/decode/test"
    return [sentences((folder / name).read_text()) for name in ("ref.txt", "hyp.txt")]


def rows(table):
    return [row.split("\t") for row in table.locator("tr").all_inner_texts()[1:]]


def test_stages_and_curves(page, an4_run):
    shown = page.locator("#by-stage .wer").all_inner_texts()
    assert list(map(float, shown)) == [scores(an4_run, stage)["wer"] for stage in STAGES]
    dots = page.locator(".curve").first.locator("circle").all()
    heights = [-dot.bounding_box()["y"] for dot in dots]
    likelihoods = [each["log_likelihood"] for each in history(an4_run, "mono")]
    assert np.corrcoef(heights, likelihoods)[0, 1] > 0.999


def test_speakers_have_jiwers_error_rates(page, texts):
    said, heard = texts
    table = rows(page.locator(".by-speaker"))
    assert len(table) == 10
    for speaker, *_, rate, _ in table:
        own = [name for name in said if f"-{speaker}-" in name]
        expected = 100 * jiwer.wer([said[name] for name in own], [heard[name] for name in own])
        assert float(rate) == pytest.approx(expected, abs=0.051)


def test_every_wrong_utterance_is_compared_and_its_confusions_counted(page, texts):
    found, confusions = {}, Counter()
    for each in page.locator(".comparisons .comparison").all():
        pairs = [text.split("\n") for text in each.locator("div > span").all_inner_texts()]
        sides = [" ".join(w for w in side if w != "*") for side in zip(*pairs, strict=True)]
        found[each.locator("bdi").inner_text()] = sides
        confusions.update(f"{a} → {b}" for a, b in pairs if a != b and "*" not in (a, b))
    said, heard = texts
    assert found == {name: [said[name], heard[name]] for name in said if said[name] != heard[name]}
    listed = {pair: int(count) for pair, count in rows(page.locator(".tally").first)}
    assert listed.items() <= confusions.items()
    assert max(listed.values()) == max(confusions.values())


def test_words_lie_under_their_sound(page, an4_run, an4_root, texts):
    figure = page.locator("figure").first
    name, image = figure.locator("bdi").inner_text(), figure.locator("img")
    assert image.evaluate("image => image.naturalWidth") > 100
    box, seconds = image.bounding_box(), soundfile.info(audio_of(an4_root, name)).duration
    reference, hypothesis = (tier.locator("span") for tier in figure.locator(".words").all())
    assert reference.all_inner_texts() == texts[0][name].split()
    starts = [(w.bounding_box()["x"] - box["x"]) / box["width"] * seconds for w in hypothesis.all()]
    ctm = map(str.split, (an4_run / "tri3/decode/test/hyp.ctm").read_text().splitlines())
    assert starts == pytest.approx([float(row[2]) for row in ctm if row[0] == name], abs=0.01)


def test_a_phone_needs_no_sideways_scrolling(page):
    page.set_viewport_size({"width": 380, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_names_stay_text_and_lost_audio_is_named(browser, run_copy, tiny_corpus, tmp_path):
    edit_json(run_copy / "results.json", corpus=MARKUP)
    for name in "f2-001", "f2-002":
        replace_text(run_copy / "tri3/decode/test/ref.txt", f"{name} ", f"{name} {MARKUP} A B C ")
    replace_text(run_copy / "data/test.utt2spk", " f2\n", f" {MARKUP}\n")
    replace_text(run_copy / "data/test.cuts.jsonl", "f2-002.wav", "gone.wav")
    update_report(run_copy, True)
    page = show(browser, run_copy / "report.html", tmp_path)
    assert page.title().startswith(MARKUP)
    for place in "h1", ".by-speaker", ".tallies", ".comparisons", "figure .words":
        assert MARKUP in "".join(page.locator(place).all_inner_texts())
    assert "gone.wav" in page.locator("figure", has_text="f2-002").inner_text()


def test_it_follows_the_results_and_spares_a_users_own_file(tiny_corpus, run_copy):
    report = run_copy / "report.html"
    assert "wrote" in run_tiny(tiny_corpus, run_copy, "report=true").succeeded().messages
    assert "wrote" not in run_tiny(tiny_corpus, run_copy, "report=true").succeeded().messages
    run_tiny(tiny_corpus, run_copy, "decode.sets=[]").succeeded()
    assert not report.exists()
    run_tiny(tiny_corpus, run_copy, "decode.sets=[]", "report=true").succeeded()
    assert "not decoded" in report.read_text("utf-8")
    report.write_text("my notes")
    assert "move it" in run_tiny(tiny_corpus, run_copy, "report=true").succeeded().messages
    assert report.read_text() == "my notes"
