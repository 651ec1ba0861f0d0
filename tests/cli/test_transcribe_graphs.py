from dataclasses import replace

import numpy as np
import pytest

from asrkit.decoding.compiling import ngram_graph
from asrkit.decoding.text_vocabulary import fit_to_text
from asrkit.g2p.graphemes import grapheme_lexicon
from asrkit.graph.size import estimate_arcs
from asrkit.io.user_cache import BOUNDS
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.phones import PhoneSet
from asrkit.lm.sentences import read_sentences
from asrkit.model.folder import load_language
from tests.recipes.harness import asrkit, audio_of, said, sentences


@pytest.fixture
def hear(tiny_run, tiny_corpus, tmp_path, monkeypatch):
    monkeypatch.setenv("ASRKIT_CACHE", str(tmp_path / "cache"))
    audio = audio_of(tiny_corpus, "f2-001")
    return lambda *flags, model=tiny_run / "tri3/model": asrkit("transcribe", model, audio, *flags)


def test_text_gives_the_only_words_and_its_graph_is_cached(hear, tiny_corpus, tmp_path):
    truth, text = said(tiny_corpus, "test")["f2-001"], tmp_path / "sentences.txt"
    text.write_text(f"{truth}\n")
    first = hear("--text", text).succeeded()
    assert sentences(first.output) == {"f2-001": truth} and "graph" in first.steps_run
    text.write_text(f"\r\n{truth}", "utf-16")
    again = hear("--text", text).succeeded()
    assert (again.output, again.steps_run) == (first.output, set())

    text.write_text(f'"{truth.split()[0].swapcase()}!" — 東京\n', "utf-8")
    changed = hear("--text", text).succeeded()
    assert set(changed.output.split()[1:]) == {truth.split()[0]}
    assert "cannot be pronounced or recognised: 東京." in changed.messages


def test_a_texts_cached_graph_holds_no_parameters_and_is_bounded(hear, tmp_path):
    for word in "YES", "NO":
        (tmp_path / "text").write_text(word)
        hear("--text", tmp_path / "text").succeeded()
    assert len(list(tmp_path.glob("cache/graphs/*/output/graph.safetensors"))) == 2
    assert not list(tmp_path.glob("cache/**/parameters.safetensors"))
    entries = {*tmp_path.glob("cache/graphs/*")} - {tmp_path / "cache/graphs/digests.json"}
    assert entries == {*(tmp_path / "cache/graphs").glob(BOUNDS["graphs"].pattern)}


def test_a_cache_that_cannot_be_written_is_done_without(hear, tiny_corpus, tmp_path):
    (tmp_path / "cache").touch()
    (tmp_path / "text").write_text(truth := said(tiny_corpus, "test")["f2-001"])
    assert sentences(hear("--text", tmp_path / "text").succeeded().output) == {"f2-001": truth}


def test_a_text_too_large_for_a_graph_is_pruned(hear, tiny_corpus, tmp_path, monkeypatch):
    def watched(lm, source, language, limit):
        sizes.append(estimate_arcs(lm, language))
        return ngram_graph(lm, source, language, limit)

    sizes = []
    monkeypatch.setattr("asrkit.decoding.compiling._MAX_FITTED_ARCS", 3000)
    monkeypatch.setattr("asrkit.decoding.compiling.ngram_graph", watched)
    texts = said(tiny_corpus, "train") | said(tiny_corpus, "test")
    (tmp_path / "text").write_text("\n".join(texts.values()))
    outcome = hear("--text", tmp_path / "text").succeeded()
    assert sentences(outcome.output) == {"f2-001": texts["f2-001"]}
    assert 0 < max(sizes) <= 3000
    assert "the most useful" in outcome.messages


def test_running_out_of_memory_is_explained(hear, monkeypatch):
    monkeypatch.setattr("asrkit.cli.main._run", lambda _: np.empty(1 << 60, np.uint8))
    hear().refused("memory ran out")


def test_an_lm_serves_a_model_that_has_no_graph(hear, model_copy, tiny_corpus):
    [arpa] = tiny_corpus.glob("etc/*.lm")
    (model_copy / "graph.safetensors").unlink()
    hear(model=model_copy).refused("--lm ARPA")
    assert hear("--lm", arpa, model=model_copy).succeeded().output == hear().output
    assert not hear("--lm", arpa, model=model_copy).succeeded().steps_run


def test_bad_texts_and_models_are_refused(hear, tmp_path):
    text = tmp_path / "sentences.txt"
    hear("--text", text).refused(text, "no such file")
    hear("--lm", text).refused(text, "no such file")
    hear("--lm", tmp_path).refused("Give an ARPA file")
    text.write_text("\n")
    hear("--text", text).refused(text, "no words")
    text.write_text("大阪 東京", "utf-8")
    hear("--text", text).refused(text, "none of its words")
    hear("--lm", text).refused(text)
    hear("--text", text, model=tmp_path).refused("not a model")


def test_a_word_that_the_lexicon_lacks_is_recognised(an4_run, an4_root, tmp_path):
    references = said(an4_root, "test")
    name = next(name for name, words in references.items() if "SEVEN" in words.split())
    sentence = references[name].replace("SEVEN", "Sevven")
    (tmp_path / "text").write_text(f"{sentence}.\nYes.\nNo.\n")
    command = "transcribe", an4_run / "tri3/model", audio_of(an4_root, name)
    outcome = asrkit(*command, "--text", tmp_path / "text").succeeded()
    assert sentences(outcome.output) == {name: sentence}
    assert "predicted pronunciations: Sevven." in outcome.messages


def test_a_model_of_letters_spells_new_words(tmp_path):
    lexicon = Lexicon(grapheme_lexicon(["cab", "bad"]))
    language = Language(lexicon, PhoneSet.with_positions(lexicon.phones, ["SIL"]), 0.5)
    (tmp_path / "text").write_text("“Dab”, dab - CAB dax!", "utf-8")
    fitted = fit_to_text(language, read_sentences([tmp_path / "text"]), tmp_path)
    assert [entry[:2] for entry in fitted.new] == [("dab", ("d", "a", "b"))]
    assert (fitted.lost, fitted.language.lexicon.words) == (["dax"], ("cab", "dab"))
    spelled = " ".join(fitted.sentences.vocabulary[i] for i in fitted.sentences.tokens)
    assert spelled == "<s> dab dab cab <unk> </s>"


def test_words_keep_their_pause_probabilities(tiny_run, tmp_path):
    language = load_language(tiny_run / "tri3/model")
    entries = language.lexicon.pronunciations
    pauses = np.linspace(0.1, 0.9, len(entries))
    (tmp_path / "text").write_text(entries[-1].word, "utf-8")
    text = read_sentences([tmp_path / "text"])
    fitted = fit_to_text(replace(language, pause_probabilities=pauses), text, tmp_path).language
    kept = [pauses[entries.index(entry)] for entry in fitted.lexicon.pronunciations]
    assert fitted.pause_probabilities.tolist() == kept and len(kept) < len(entries)
