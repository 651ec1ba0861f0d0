import hashlib
import io
import shutil
import tarfile

import numpy as np
import pytest
import soundfile

from asrkit.data.librispeech import find_librispeech_files, import_librispeech
from asrkit.errors import AsrkitError
from asrkit.pipeline.cache import Cache
from asrkit.recipe.config import CorpusConfig
from asrkit.recipe.prepare.corpus import corpus_input, import_corpus
from asrkit.scoring.speakers import read_speakers


def add_chapter(root, part, reader, takes=2):
    folder = root / "LibriSpeech" / part / str(reader) / "7"
    folder.mkdir(parents=True)
    names = [f"{reader}-7-{take}" for take in range(takes)]
    (folder / f"{reader}-7.trans.txt").write_text("".join(f"{name} A WORD\n" for name in names))
    for name in names:
        soundfile.write(folder / f"{name}.flac", 0.3 * np.sin(np.arange(4000) / 10), 16000)
    return folder


def test_parts_become_sets_from_either_root(tmp_path):
    root = tmp_path / "my corpus [é=1,2]"
    parts = ["train-clean-100", "train-other-500", "dev-clean-2", "test-other", ".trash"]
    for reader, part in enumerate(parts):
        add_chapter(root, part, reader)
    corpus = import_librispeech(root)
    speakers = {name: cuts.speakers for name, cuts in corpus.cuts.items()}
    assert speakers == {"train": {"0-7", "1-7"}, "dev": {"2-7"}, "test_other": {"3-7"}}
    assert corpus.references["dev"] == {"2-7-0": ["A", "WORD"], "2-7-1": ["A", "WORD"]}
    assert import_librispeech(root / "LibriSpeech") == corpus


def test_untidy_files_give_the_same_corpus(tmp_path):
    folder = add_chapter(tmp_path, "train", 1)
    clean = import_librispeech(tmp_path)
    text = folder / "1-7.trans.txt"
    text.write_bytes(text.read_text().replace("\n", "\r\n\r\n").replace(" ", "\t").encode("utf-16"))
    (folder / "1-7-0.flac").rename(folder / "1-7-0.FLAC")
    for name in "._1-7.trans.txt", "._1-7-1.flac", ".DS_Store", "1-7-1.txt", "../../notes":
        (folder / name).write_bytes(b"\0\5")
    corpus = import_librispeech(tmp_path)
    assert (corpus.references, corpus.skipped) == (clean.references, {"train": []})
    assert len(corpus.cuts["train"]) == 2 and len(find_librispeech_files(tmp_path).sources) == 3


def test_bad_utterances_are_named_and_keep_their_speakers(tmp_path):
    folder = add_chapter(tmp_path, "train", 1, takes=5)
    (folder / "1-7-0.flac").unlink()
    (folder / "1-7-1.flac").write_bytes((folder / "1-7-1.flac").read_bytes()[:20])
    (folder / "1-7.trans.txt").write_text("1-7-0 A\n1-7-1 B\n1-7-2 C\n1-7-2 D\n1-7-3\n")
    (add_chapter(tmp_path, "train", 2, takes=1) / "2-7.trans.txt").write_bytes(b"\0\1\2")
    corpus = import_librispeech(tmp_path)
    causes = {
        "1-7-0": "1-7-0.flac: no such audio file",
        "1-7-1": "truncated",
        "1-7-2": 'line 4: the id "1-7-2" is repeated',
        "1-7-4": "no .trans.txt",
        "2-7-0": "no .trans.txt",
    }
    assert sorted(name for name, why in corpus.skipped["train"] if causes[name] in why) == [*causes]
    assert list(corpus.cuts["train"].ids) == ["1-7-3"]
    assert corpus.speakers("train") == {f"1-7-{take}": "1-7" for take in range(4)}


def test_a_part_that_copies_another_adds_nothing(tmp_path, caplog):
    add_chapter(tmp_path, "train-clean-100", 1, takes=2)
    folder = add_chapter(tmp_path, "train-clean-5", 1, takes=1)
    corpus = import_librispeech(tmp_path)
    assert (len(corpus.cuts["train"]), corpus.skipped["train"]) == (2, [])
    assert "used once: 1-7-0" in caplog.text
    (folder / "1-7.trans.txt").unlink()
    with pytest.raises(AsrkitError, match="train-clean-5: it has no"):
        import_librispeech(tmp_path)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("absent", "no such folder"),
        ("LibriSpeech/dev-clean/1/7/1-7-0.flac", "unpack it"),
        ("LibriSpeech/dev-clean", "not a corpus in LibriSpeech's layout"),
        ("", "no part to train on, only dev_clean"),
    ],
)
def test_wrong_roots_are_explained(tmp_path, given, cause):
    add_chapter(tmp_path, "dev-clean", 1)
    with pytest.raises(AsrkitError, match=cause):
        find_librispeech_files(tmp_path / given)


@pytest.fixture
def config(server, tmp_path):
    for reader, part in enumerate(["train-clean-5", "dev-clean-2"]):
        add_chapter(tmp_path / "source", part, reader)
        with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
            archive.add(tmp_path / "source/LibriSpeech", "LibriSpeech")
        server.files[f"m/31/{part}.tgz"] = buffer.getvalue()
        shutil.rmtree(tmp_path / "source")
    server.files |= {"m/11/words.txt": b"A AH0\n", "m/11/lm.gz": b"model"}
    return CorpusConfig(
        importer="librispeech",
        mirrors=server.urls("m/"),
        archives=["31/train-clean-5.tgz", "31/dev-clean-2.tgz"],
        inputs={"lexicon": "11/words.txt", "lm": "11/lm.gz"},
        checksums={
            name[2:]: hashlib.md5(content).hexdigest() for name, content in server.files.items()
        },
        download_dir=str(tmp_path / "downloads"),
    )


def test_a_failed_download_keeps_the_parts_that_arrived(server, config, tmp_path):
    cache, dev = Cache(tmp_path / "cache"), server.files["m/31/dev-clean-2.tgz"]
    server.files["m/31/dev-clean-2.tgz"] = dev + b"\0"
    with pytest.raises(AsrkitError, match=r"dev-clean-2\.tgz: its MD5 checksum"):
        import_corpus(cache, config)
    server.files["m/31/dev-clean-2.tgz"] = dev
    corpus = import_corpus(cache, config)
    assert server.requests == ["m/31/train-clean-5.tgz", *["m/31/dev-clean-2.tgz"] * 2]
    assert corpus.sets == ["dev", "train"]
    assert read_speakers(corpus.speakers("dev")) == {"1-7-0": "1-7", "1-7-1": "1-7"}
    config.archives.pop()
    assert import_corpus(cache, config).sets == ["train"]


def test_inputs_are_fetched_only_when_asked_for_and_absent(server, config, tmp_path):
    add_chapter(tmp_path, "train", 1)
    config.root, own = str(tmp_path), tmp_path / "3-gram.pruned.3e-7.arpa.gz"
    own.touch()
    corpus = import_corpus(Cache(tmp_path / "cache"), config)
    assert [corpus_input(config, corpus, key) for key in ("lm", "rescore_lm")] == [own, None]
    for _ in range(2):
        assert corpus_input(config, corpus, "lexicon").read_text() == "A AH0\n"
    assert server.requests == ["m/11/words.txt"]
    config.inputs["rescore_lm"] = "11/absent.gz"
    with pytest.raises(AsrkitError, match=r"Not Found\n.*pass rescore_lm=FILE"):
        corpus_input(config, corpus, "rescore_lm")


def test_one_archive_at_urls_replaces_the_parts(server, config, tmp_path):
    config.sha256 = hashlib.sha256(server.files["m/31/train-clean-5.tgz"]).hexdigest()
    with pytest.raises(AsrkitError, match=r"corpus\.sha256 is for"):
        import_corpus(Cache(tmp_path / "cache"), config)
    config.urls = server.urls("m/31/train-clean-5.tgz")
    assert import_corpus(Cache(tmp_path / "cache"), config).sets == ["train"]
