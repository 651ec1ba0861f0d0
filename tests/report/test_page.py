"""The report as Chromium shows it, set beside jiwer's counts and the run's own files."""

import shlex
import shutil
from collections import Counter

import jiwer
import numpy as np
import pytest
import soundfile

from asrkit.recipe.results import update_report
from asrkit.report.summary import RunFacts
from tests.recipes.harness import (
    STAGES,
    audio_of,
    edit_json,
    history,
    read_json,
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
    (run_copy / "data/spk2accent").write_text("f2 Tuscan\n")
    update_report(run_copy, True)
    assert "Tuscan" in report.read_text("utf-8")
    run_tiny(tiny_corpus, run_copy, "decode.sets=[]").succeeded()
    assert not report.exists()
    run_tiny(tiny_corpus, run_copy, "decode.sets=[]", "report=true").succeeded()
    assert "not decoded" in report.read_text("utf-8")
    report.write_text("my notes")
    assert "move it" in run_tiny(tiny_corpus, run_copy, "report=true").succeeded().messages
    assert report.read_text() == "my notes"


def test_it_begins_with_the_result_and_what_that_came_from(page, an4_run, an4_root):
    text = page.locator("#summary").inner_text()
    figures = read_json(an4_run / "results.json")["stages"]["tri3"]["decode"]["test"]
    assert text.startswith(f"WER {figures['wer']:.2f}% on test, with tri3")
    assert f"asrkit run recipe=an4 corpus.root={an4_root}" in text
    assert "948 utterances of 74 speakers" in text and "of 10 speakers, with 773 words" in text


def test_it_names_unknown_words_setbacks_and_groups_and_no_password(browser, run_copy, tmp_path):
    results = read_json(run_copy / "results.json")
    results["stages"]["tri2"]["decode"]["test"]["wer"] = 7.0
    results["stages"]["tri3"]["decode"]["test"]["wer"] = 8.0
    edit_json(run_copy / "results.json", stages=results["stages"])
    references = run_copy / "tri3/decode/test/ref.txt"
    replace_text(references, "f2-001 ", "f2-001 NEVER HEARD ")
    words = sum(len(each.split()) for each in sentences(references.read_text()).values())
    (run_copy / "data/spk2gender").write_text("f2 f\n")
    arguments = ["corpus.urls=[https://me:secret@example.org/a.tgz?key=secret]"]
    update_report(run_copy, True, RunFacts(arguments, {"tri3": "tri2"}))
    page = show(browser, run_copy / "report.html", tmp_path)
    text = page.locator("#summary").inner_text()
    assert f"{200 / words:.1f}% of those" in text and "tri3 did not help on test" in text
    assert "https://example.org/a.tgz]" in text and "secret" not in page.content()
    groups = {row[0]: row[1:] for row in rows(page.locator(".by-attribute"))}
    assert (
        groups["f"][:-1] == next(x for x in rows(page.locator(".by-speaker")) if x[0] == "f2")[1:-1]
    )


def test_the_command_is_plain_and_all_training_sets_count(run_copy):
    facts = RunFacts(["corpus.root='my/speech'", "out='null'"], {}, ["train", "test"])
    assert shlex.split(facts.command)[2:] == ["corpus.root=my/speech", "out='null'"]
    update_report(run_copy, True, facts)
    count = sum(
        len((run_copy / f"data/{x}.txt").read_text().splitlines()) for x in ("train", "test")
    )
    assert f"{count} utterances" in (run_copy / "report.html").read_text("utf-8")


def test_the_worst_utterance_can_be_heard_beside_the_run(browser, an4_run, an4_root):
    page = browser.new_page(offline=True)
    page.goto((an4_run / "report.html").as_uri())
    figure = page.locator("figure").first
    seconds = figure.locator("audio").evaluate(
        """audio => new Promise((done, fail) => {
            audio.onloadedmetadata = () => done(audio.duration);
            audio.onerror = fail;
            audio.preload = "metadata";
            audio.load();
        })"""
    )
    name = figure.locator("bdi").inner_text()
    assert seconds == pytest.approx(soundfile.info(audio_of(an4_root, name)).duration, abs=0.01)
    assert "data:audio" not in page.content()
