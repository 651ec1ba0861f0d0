"""Grammars, classes, unknown words and the tree engine, as users reach them."""

import json
import shutil

import jiwer
import numpy as np
import pytest
from safetensors.numpy import load_file

from asrkit import AsrkitError, Recognizer
from asrkit.decoding.search_space import CLASSES, load_search_space
from asrkit.io.audio import read_audio
from asrkit.model.folder import load_model
from tests.recipes.harness import (
    asrkit,
    audio_of,
    edit_json,
    read_json,
    run_tiny,
    said,
    scores,
    sentences,
)

DIGITS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
MONTHS = "January February March April May June July August September October November December"


def written(path, lines):
    path.write_text("\n".join(lines))
    return path


def heard(outcome):
    return {each["id"]: each for each in map(json.loads, outcome.succeeded().output.splitlines())}


def error_rate(references, hypotheses):
    return jiwer.wer(
        [references[n].lower() for n in hypotheses], [x.lower() for x in hypotheses.values()]
    )


@pytest.fixture(scope="module")
def task(tiny_corpus, tiny_run, tmp_path_factory):
    """A folder with digits.txt, and lm.arpa, which has $DIGIT."""
    folder = tmp_path_factory.mktemp("classes")
    flags = (
        "--class",
        f"DIGIT={written(folder / 'digits.txt', DIGITS)}",
        "--lists",
        folder / "lists",
    )
    text = tiny_run / "data/train.txt", "--with-ids"
    asrkit("lm", "estimate", *text, *flags, "--out", folder / "lm.arpa").succeeded()
    return folder


@pytest.fixture(scope="module")
def speech(tiny_corpus):
    return audio_of(tiny_corpus, "f2-001").parent, "--speakers", "same", "--format", "json"


def test_a_class_is_the_same_built_in_filled_later_and_in_the_tree(
    task, speech, tiny_run, tiny_corpus, tmp_path
):
    model, lm = tiny_run / "tri3/model", ("--lm", task / "lm.arpa")
    digits = "--class", f"DIGIT={task / 'lists/DIGIT.txt'}"
    asrkit("graph", "build", model, *lm, *digits, "--out", tmp_path / "whole").succeeded()
    asrkit("graph", "build", model, *lm, "--slot", "DIGIT", "--out", tmp_path / "open").succeeded()
    tree = "--backend", "tree"
    results = [
        {
            name: [(word["text"], word.get("word_class")) for word in each["words"]]
            for name, each in heard(asrkit("transcribe", folder, *speech, *flags)).items()
        }
        for folder, *flags in [
            [tmp_path / "whole"],
            [tmp_path / "whole", *tree],
            [tmp_path / "open", *digits],
            [tmp_path / "open", *digits, *tree],
            [model, *lm, *digits],
            [model, *lm, *digits, *tree],
        ]
    ]
    assert all(each == results[0] for each in results)
    words = [word for each in results[0].values() for word in each]
    assert all((owner == "DIGIT") == (text.lower() in DIGITS) for text, owner in words)
    texts = {name: " ".join(text for text, _ in each) for name, each in results[0].items()}
    assert error_rate(said(tiny_corpus, "test"), texts) < 0.15

    assert "has no entries" in asrkit("transcribe", tmp_path / "open", *speech).messages
    asrkit("transcribe", tmp_path / "whole", *speech, *digits).refused("built into", "--slot DIGIT")
    asrkit("transcribe", model, *speech, *digits).refused("no class DIGIT")
    assert "recognised: $DIGIT" in asrkit("transcribe", model, *speech, *lm, *tree).messages
    rescored = "transcribe", tmp_path / "whole", *speech, "--rescore-lm"
    assert {name: x["text"] for name, x in heard(asrkit(*rescored, lm[1])).items()} == texts
    asrkit(*rescored, next(tiny_corpus.glob("etc/*.lm"))).refused("no $DIGIT", "lm classify")
    assert "DIGIT" in asrkit("info", tmp_path / "open").output
    for action in "info", "draw":
        asrkit("graph", action, tmp_path / "whole").succeeded()
    exported = asrkit("export", "model", tmp_path / "whole", "--out", tmp_path / "kaldi")
    assert "graph is left out" in exported.succeeded().messages
    asrkit(
        "adapt", tmp_path / "whole", speech[0], "--unsupervised", "--out", tmp_path / "a"
    ).succeeded()
    assert "word_class" in asrkit("transcribe", tmp_path / "a", *speech).succeeded().output
    asrkit(
        "graph",
        "build",
        tmp_path / "whole",
        "--lm",
        next(tiny_corpus.glob("etc/*.lm")),
        "--out",
        tmp_path / "whole",
    ).succeeded()
    assert "word_class" not in asrkit("transcribe", tmp_path / "whole", *speech).succeeded().output


@pytest.mark.parametrize("backend", ["native", "tree"])
def test_a_word_that_a_class_lacks_comes_out_as_its_syllables(
    backend, task, speech, tiny_run, tmp_path
):
    model = tiny_run / "tri3/model", *speech, "--backend", backend
    command = "transcribe", *model, "--lm", task / "lm.arpa", "--class"
    known = heard(asrkit(*command, f"DIGIT={task / 'digits.txt'}"))
    fewer = written(
        tmp_path / "fewer.txt", [each for each in DIGITS if each not in ("seven", "zero")]
    )
    found = heard(asrkit(*command, f"DIGIT={fewer}", "--unknown", "DIGIT=0.2"))
    pairs = [
        (word, min(found[name]["words"], key=lambda other: abs(other["end"] - word["end"])))
        for name, each in known.items()
        for word in each["words"]
        if word["text"] in ("seven", "zero")
    ]
    assert {(x["text"], x["word_class"]) for _, x in pairs} == {("<unk:DIGIT>", "DIGIT")}
    # The others take in the word before, as in "sixeven".
    alone = [(word, x) for word, x in pairs if x["start"] == pytest.approx(word["start"], abs=0.06)]
    assert len(alone) > 0.7 * len(pairs)
    for word, other in alone:
        assert " ".join(other["syllables"]) in ("S EH V AH N", "Z IY R OW")
        assert other["spelling"] == word["text"]
    costly = asrkit(*command, f"DIGIT={fewer}", "--unknown", "DIGIT=0.2", "--unknown-cost", 1000)
    assert "<unk" not in costly.succeeded().output


def test_an_unknown_word_is_not_taken_for_the_lexicons_noise(tiny_run, tiny_corpus, tmp_path):
    dictionary = written(
        tmp_path / "d.txt", [next(tiny_corpus.glob("etc/*.dic")).read_text(), "<unk> SIL"]
    )
    flags = "--lexicon", dictionary, "--grammar", written(tmp_path / "g.txt", ["<unk> <unk>"])
    asrkit("graph", "build", tiny_run / "tri3/model", *flags, "--out", tmp_path / "m").succeeded()
    words = Recognizer.load(tmp_path / "m").transcribe(audio_of(tiny_corpus, "m3-004")).words
    assert [(word.text, word.word_class) for word in words] == [("<unk>", None)] * 2
    assert all(word.syllables for word in words)


def test_entries_are_added_and_replaced_from_python(tiny_run, tiny_corpus, tmp_path):
    text = said(tiny_corpus, "test")["f2-001"].title()
    first, *rest = text.split()
    grammar = written(tmp_path / "g.jsgf", [f"public <r> = {first} $REST;"])
    plain, audio = Recognizer.load(tiny_run / "tri3/model"), audio_of(tiny_corpus, "f2-001")
    recognizer = plain.with_grammar(grammar).with_class("REST", ["yes", "Stoop"])
    assert recognizer.transcribe(audio).text.split()[1:] in (["yes"], ["Stoop"])
    recognizer = recognizer.with_class("REST", {"yes": 5, " ".join(rest): 1})
    words = recognizer.transcribe(audio).words
    assert [(w.text, w.word_class) for w in words] == [
        (first.upper(), None),
        *((w, "REST") for w in rest),
    ]
    stream = recognizer.stream()
    ended = stream.feed(read_audio(audio, 16000)) + stream.finish()
    assert ended[0].text.lower() == text.lower() and ended[0].words[-1].word_class == "REST"
    for entries, cause in [
        ("yes", "list of phrases"),
        ([], "empty"),
        (["yes", 3], "entry 2"),
        (["yes", "東京"], "entry 2: .* none can be predicted"),
        ({"yes": "often"}, "not a number"),
        (["$MORE"], "MORE has no entries"),
        (tmp_path / "none.txt", "no such file"),
    ]:
        with pytest.raises(AsrkitError, match=cause):
            recognizer.with_class("REST", entries)
    with pytest.raises(AsrkitError, match="Those to fill are REST"):
        recognizer.with_class("OTHER", ["yes"])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--class", "DIGIT"], "NAME=FILE"),
        (["--unknown", "lots"], "a share"),
        (["--unknown", "2"], "less than 1"),
        (["--unknown", "0.1"], "--lm"),
        (["--unknown-lm", "phones.arpa"], "--unknown [NAME=]SHARE"),
        (["--unknown", "X=0.1"], "not given"),
        (["--reject", "0.1"], "--grammar"),
        (["--grammar", "g", "--backend", "tree"], "needs a graph"),
        (["--grammar", "missing.jsgf"], "no such file"),
    ],
)
def test_bad_flags_are_named(flags, cause, speech, tiny_run):
    asrkit("transcribe", tiny_run / "tri3/model", *speech, *flags).refused(cause)


@pytest.mark.parametrize("name", ["inlets", "outlets", "class.0"])
def test_damaged_classes_are_named(name, task, tiny_run, tmp_path):
    grammar = written(tmp_path / "g.txt", ["enter $DIGIT $OTHER"])
    flags = "--grammar", grammar, "--class", f"DIGIT={task / 'digits.txt'}", "--out", tmp_path / "m"
    asrkit("graph", "build", tiny_run / "tri3/model", *flags).succeeded()
    path = tmp_path / "m/classes.safetensors"
    arrays, fields = load_file(path), CLASSES.read_arrays(path)[1]
    CLASSES.write_arrays(path, arrays | {name: arrays[name] + 10**6}, fields)
    asrkit("info", tmp_path / "m").refused(tmp_path / "m", "damaged")


def test_a_recipe_by_the_tree_engine_builds_no_graph(tiny_corpus, run_copy, tiny_run, speech):
    steps = run_tiny(tiny_corpus, run_copy, "search.backend=tree").succeeded().steps_run
    assert steps == {f"{stage} decode test" for stage in ("mono", "tri1", "tri2", "tri3")}
    assert scores(run_copy, "tri3")["wer"] == pytest.approx(scores(tiny_run, "tri3")["wer"], abs=2)
    model = run_copy / "tri3/model"
    assert load_search_space(model, load_model(model)).graph is None
    assert len(heard(asrkit("transcribe", model, *speech))) == 6
    asrkit("transcribe", model, *speech, "--backend", "native").refused("no graph")


def test_a_stage_forgets_words_and_scores_how_they_are_found(task, tiny_corpus, run_copy, tmp_path):
    held_out = written(tmp_path / "held.txt", ["seven"])
    own = f"source:tri3,classes:{{DIGIT:{task / 'digits.txt'}}},unknown:{{DIGIT:0.95}}"
    stage = "+stage@stages.open=words", f"++stages.open={{{own},held_out:{{DIGIT:{held_out}}}}}"
    outcome = run_tiny(tiny_corpus, run_copy, *stage, "report=true").succeeded()
    figures = scores(run_copy, "open")["unknown"]["classes"]["DIGIT"]
    assert figures["words"] == " ".join(said(tiny_corpus, "test").values()).count("SEVEN") > 0
    assert "Unknown in DIGIT" in outcome.output
    folder = run_copy / "open/decode/test"
    flags = "--vocabulary", run_copy / "open/log/vocabulary.txt", "--class", f"DIGIT={held_out}"
    report = asrkit("score", folder / "ref.txt", folder / "hyp.txt", *flags, "--format", "json")
    assert json.loads(report.succeeded().output)["unknown"]["classes"]["DIGIT"] == figures
    best = asrkit("lattice", "best", folder).succeeded().output
    assert sentences(best) == sentences((folder / "hyp.txt").read_text())
    assert "SEVEN" not in best.upper() and "<unk:DIGIT>" in best
    stored = heard(asrkit("lattice", "best", folder, "--format", "json")).values()
    classes = {(x["text"].lower(), x.get("word_class")) for each in stored for x in each["words"]}
    assert {owner for text, owner in classes if text in [*DIGITS, "<unk:digit>"]} == {"DIGIT"}
    for command in (
        ("lattice", "rescore", folder, "--lm", task / "lm.arpa"),
        ("export", "lattices", folder),
    ):
        asrkit(*command, "--out", tmp_path / "refused").refused("word classes")


def test_on_real_speech_the_tree_finds_the_words_of_the_graph(an4_run, an4_root, tmp_path):
    model = shutil.copytree(an4_run / "tri2/model", tmp_path / "model")
    edit_json(model / "search.json", beam=30.0)
    audio = [audio_of(an4_root, name) for name in said(an4_root, "test")]
    native, tree = (
        [x.text.replace("OH", "O") for x in Recognizer.load(model, backend=name).transcribe(audio)]
        for name in ("native", "tree")
    )
    assert tree == native  # O and OH tie


def test_on_real_speech_a_grammar_takes_dates_and_rejects_the_rest(an4_run, an4_root, tmp_path):
    references = said(an4_root, "test")
    dates = [
        text.split() for text in references.values() if text.split()[0].title() in MONTHS.split()
    ]
    numbers = " | ".join(sorted({word for date in dates for word in date[1:]}))
    rule = f"public <date> = ({MONTHS.replace(' ', ' | ')}) ({numbers})+;"
    recognizer = Recognizer.load(an4_run / "tri3/model").with_grammar(
        written(tmp_path / "g.jsgf", [rule]), reject=0.1
    )
    audio, speakers = (
        [audio_of(an4_root, n) for n in references],
        [n.split("-")[1] for n in references],
    )
    results = recognizer.transcribe(audio, speakers=speakers)
    is_date = np.array([text.split()[0].title() in MONTHS.split() for text in references.values()])
    is_rejected = np.array([each.is_rejected for each in results])
    assert (
        is_date.sum() > 3
        and is_rejected[is_date].mean() < 0.2
        and is_rejected[~is_date].mean() > 0.9
    )
    assert all(not each.words for each in results if each.is_rejected)


def test_on_real_speech_classes_do_no_harm(an4_run, an4_root, tmp_path):
    out = shutil.copytree(an4_run, tmp_path / "out")
    asrkit(
        "run", "recipe=an4_classes", f"corpus.root={an4_root}", f"out={out}", "report=false"
    ).succeeded()
    stages = read_json(out / "results.json")["stages"]
    rates = [
        stages[name]["decode"]["test"]["best_wer"] for name in ("baseline", "classes", "unknown")
    ]
    assert max(rates[1:]) < rates[0] + 0.7 < 6
