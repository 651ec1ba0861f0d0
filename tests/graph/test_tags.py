"""JSGF's tags, against the derivations that sentences were made by."""

import random

import pytest
import soundfile

from asrkit import Recognizer
from asrkit.graph.classes.compiling import Request, compile_classes
from asrkit.graph.classes.tags import Heard, Tagger
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lm.grammars import parse_automaton
from tests.recipes.harness import audio_of, said


@pytest.fixture(scope="module")
def language(tiny_run):
    own = Recognizer.load(tiny_run / "tri3/model")._language
    phones = own.lexicon.pronunciations[-1].phones
    words = [f"w{n}" for n in range(300)] + ["call", "mum", "ada", "home", "now"]
    return Language(Lexicon(Pronunciation(x, phones) for x in words), own.phones, 0.5)


def tagger(language, rules, **classes):
    request = Request({name: parse_automaton(text, name) for name, text in classes.items()})
    top = parse_automaton(rules, "grammar")
    found = Tagger(compile_classes(top, "", request, language, lambda *_: []).classes.outlines)

    def tags_of(text):
        """A word of a class is written word:CLASS."""
        parts = (each.partition(":") for each in text.split())
        return found([Heard(word, owner or None) for word, _, owner in parts])

    return tags_of


def random_rule(rng, names, depth):
    """Its text, and a way to draw a sentence with its tags. No word occurs in two places."""
    kind = rng.choice(["word", "choice", "sequence", "[]", "+"]) if depth else "word"
    if kind == "word":
        text = next(names)
        draw = lambda word=text: ([word], [])  # noqa: E731
    else:
        (a, first), (b, second) = (random_rule(rng, names, depth - 1) for _ in range(2))
        mark = next(names)
        forms = {"choice": f"{a} | {b}", "sequence": f"{a} {b}", "[]": f"{a} [{b}]"}
        text = f"({forms.get(kind, f'({mark} {a})+')})"

        def draw():
            parts = {
                "choice": lambda: [rng.choice([first, second])()],
                "sequence": lambda: [first(), second()],
                "[]": lambda: [first(), *([second()] * rng.randrange(2))],
                "+": lambda: [x for _ in range(rng.randint(1, 3)) for x in (([mark], []), first())],
            }[kind]()
            return [w for x, _ in parts for w in x], [t for _, x in parts for t in x]

    if rng.random() < 0.5:
        return text, draw
    tag = f"tag {rng.randrange(1000)}"
    return f"{text} {{ {tag} }}", lambda: (lambda x: (x[0], [*x[1], tag]))(draw())


@pytest.mark.parametrize("seed", range(30))
def test_a_sentence_has_the_tags_of_its_derivation(language, seed):
    text, draw = random_rule(random.Random(seed), (f"w{n}" for n in range(300)), 3)
    tags_of = tagger(language, f"public <a> = {text} {{end}};")
    for words, tags in (draw() for _ in range(10)):
        assert tags_of(" ".join(words)) == (*tags, "end")
    assert tags_of("w299") == ()


def test_classes_weights_escapes_and_recursion(language):
    rules = r"public <a> = Call, $WHO {who} [now {a\}b} {c}] | call $PLACE {place};"
    tags_of = tagger(language, rules, WHO="public <b> = mum {1} | ada;", PLACE="home now\nhome")
    assert tags_of("call mum:WHO now") == ("1", "who", "a}b", "c")
    assert tags_of("call ada:WHO") == ("who",)
    assert tags_of("call home:PLACE now:PLACE") == ("place",)
    assert tagger(language, "public <a> = /1/ mum {rare} | /9/ mum {usual};")("mum") == ("usual",)
    loop = tagger(language, "public <a> = mum {m} [<b>] {more}; <b> = ada <a>;")
    assert loop("mum ada mum") == ("m", "more", "m", "more")


def test_tags_come_with_files_and_streams_and_are_saved(tiny_run, tiny_corpus, tmp_path):
    first, *rest = said(tiny_corpus, "test")["f2-001"].split()
    path, plain = audio_of(tiny_corpus, "f2-001"), Recognizer.load(tiny_run / "tri3/model")
    (tmp_path / "rest.gram").write_text(f"public <b> = {' '.join(rest)} {{inner}};")
    grammar = plain.with_grammar(f"public <a> = {first} {{first}} $REST {{rest}};")
    grammar.with_class("REST", tmp_path / "rest.gram").save(tmp_path / "saved")
    saved = Recognizer.load(tmp_path / "saved")
    stream = saved.stream()
    [streamed] = stream.feed(soundfile.read(path)[0]) + stream.finish()
    assert saved.transcribe(path).tags == streamed.tags == ("first", "inner", "rest")
    assert plain.transcribe(path).tags == ()
