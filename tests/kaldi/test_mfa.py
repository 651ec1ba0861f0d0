"""Zip files as the Montreal Forced Aligner writes them, of a system in Kaldi's files."""

import json
import zipfile

import pytest
import yaml

from asrkit import Recognizer
from asrkit.model.folder import load_language
from tests.recipes.harness import asrkit, audio_of, read_json, said


@pytest.fixture(scope="module")
def packed(tiny_run, tmp_path_factory):
    root = tmp_path_factory.mktemp("mfa")
    asrkit("export", "model", tiny_run / "tri3/model", "--out", root / "exp").succeeded()
    language = load_language(tiny_run / "tri3/model")
    lines = (
        f"{x.word}\t0.9\t0.1\t1.0\t1.0\t{' '.join(x.phones)}\n"
        for x in language.lexicon.pronunciations
    )
    (root / "words.dict").write_text("".join(lines) + "LOCH\tL AA X\n")
    context = read_json(tiny_run / "tri3/model/model.json")["context"]["left"]

    def pack(has_table=True, **features):
        features |= {
            "high_frequency": 8000,
            "dither": 1,
            "splice_left_context": context,
            "splice_right_context": context,
        }
        pause, *_ = language.phones.silences
        speech = [name for name in language.phones.names if name != pause]
        meta = {
            "features": features,
            "phones": speech,
            "optional_silence_phone": pause,
            "oov_phone": pause,
        }
        files = {name: name for name in ("final.mdl", "final.alimdl", "tree")} | {
            "lda.mat": "final.mat"
        }
        with zipfile.ZipFile(root / "model.zip", "w") as archive:
            for name, own in (
                files | ({"phones.txt": "lang/phones.txt"} if has_table else {})
            ).items():
                archive.write(root / "exp" / own, f"model/{name}")
            archive.writestr(
                *(
                    ("model/meta.json", json.dumps(meta))
                    if has_table
                    else ("model/meta.yaml", yaml.dump(meta))
                )
            )
        return root / "model.zip", root / "words.dict"

    return pack


@pytest.mark.parametrize("has_table", [True, False])
def test_it_aligns_as_the_model_that_it_was_made_of(
    has_table, packed, tiny_run, tiny_corpus, tmp_path
):
    (archive, dictionary), (name, text) = (
        packed(has_table),
        next(iter(said(tiny_corpus, "test").items())),
    )
    (audio := tmp_path / "a.wav").write_bytes(audio_of(tiny_corpus, name).read_bytes())
    audio.with_suffix(".txt").write_text(text)
    asrkit(
        "align",
        archive,
        audio,
        "--lexicon",
        dictionary,
        "--out",
        tmp_path / "out",
        "--format",
        "json",
    ).succeeded()
    asrkit("import", "mfa", archive, dictionary, "--out", tmp_path / "model").succeeded()
    imported, own = (
        Recognizer.load(x).align(audio, text) for x in (tmp_path / "model", tiny_run / "tri3/model")
    )
    [found] = read_json(tmp_path / "out/a.json")["utterances"]
    assert [x["end"] for x in found["phones"]] == [x.end for x in imported.phones]
    assert [x.end for x in imported.phones] == pytest.approx([x.end for x in own.phones], abs=0.02)


def test_what_it_lacks_is_named(packed, tiny_corpus, tmp_path):
    archive, dictionary = packed(use_pitch=True)
    asrkit("import", "mfa", archive, dictionary, "--out", tmp_path).refused(archive, "uses pitch")
    asrkit("align", archive, tiny_corpus, "--out", tmp_path).refused("--lexicon")
    archive.write_bytes(archive.read_bytes()[:999])
    asrkit("import", "mfa", archive, dictionary, "--out", tmp_path).refused(
        archive, "not a whole zip"
    )
