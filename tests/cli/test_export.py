import gzip
import io
import struct
from itertools import pairwise

import kaldifst
import kaldiio
import numpy as np
import pytest
import soundfile
import torch

from asrkit.data.corpus import load_waveform
from asrkit.data.forms import read_utterances
from asrkit.decoding.search_space import load_search_space
from asrkit.errors import AsrkitError
from asrkit.kaldi.export.symbols import format_words
from asrkit.lattice.archive import LatticeArchive
from asrkit.model.folder import load_model
from tests.recipes.harness import asrkit, sentences

CPU = torch.device("cpu")


def rows(path):
    return [line.split(" ", 1) for line in path.read_text("utf-8").splitlines()]


def assert_valid(folder):
    """The checks of Kaldi's validate_data_dir.sh."""
    for path in (path for path in folder.iterdir() if path.is_file()):
        keys = [row[0].encode() for row in rows(path)]
        assert all(first < second for first, second in pairwise(keys)), path.name
    speakers = rows(folder / "utt2spk")
    assert [[u, s] for s, said in rows(folder / "spk2utt") for u in said.split()] == speakers
    listing = "segments" if (folder / "segments").exists() else "wav.scp"
    for name in "text", "utt2dur", listing:
        assert [row[0] for row in rows(folder / name)] == [row[0] for row in speakers]


def test_a_data_directory_has_the_same_speech(tmp_path):
    noise = np.random.default_rng(0).integers(-9000, 9000, (8000, 2)).astype(np.int16)
    soundfile.write(tmp_path / "plain é.wav", noise[:, 0], 8000)
    soundfile.write(tmp_path / "call.flac", noise, 8000)
    (tmp_path / "bad.wav").write_text("not audio")
    table = [
        "id,path,speaker,start,end,channel,text",
        'z,plain é.wav,16,0,1,,"Hello, wörld!"',
        "a,call.flac,167,0.25,0.5,1,two",
        "B,call.flac,16+,0,0.75,0,three",
        "c,bad.wav,16,0,1,,four",
    ]
    (tmp_path / "all.csv").write_text("\n".join(table), "utf-8")
    out = tmp_path / "out"
    asrkit("export", "data", tmp_path / "all.csv", "--out", out).refused("bad.wav", "left out: 1")
    assert_valid(out)
    assert str(tmp_path / "plain é.wav") in dict(rows(out / "wav.scp")).values()
    ids, texts = dict(rows(out / "utt_map")), dict(rows(out / "text"))
    assert texts[ids["z"]] == "Hello, wörld!"
    theirs = kaldiio.load_scp(str(out / "wav.scp"), segments=str(out / "segments"))
    ours = {cut.id: cut for cut in read_utterances(out).cuts}
    for name, samples in {"z": noise[:, 0], "a": noise[2000:4000, 1], "B": noise[:6000, 0]}.items():
        np.testing.assert_array_equal(theirs[ids[name]][1], samples)
        np.testing.assert_array_equal(32768 * load_waveform(ours[ids[name]], 8000), samples)
    asrkit("export", "data", tmp_path / "all.csv", "--out", tmp_path).refused("exists already")


def test_ids_that_kaldi_accepts_are_kept_and_rates_are_made_one(tmp_path):
    for name, rate in ("a/a1", 8000), ("a/a2", 16000), ("b/b1", 16000):
        (path := tmp_path / "in" / f"{name}.wav").parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, np.full(rate, 0.1), rate)
        path.with_suffix(".txt").write_text("word")
    asrkit("export", "data", tmp_path / "in", "--out", tmp_path / "out").succeeded()
    assert_valid(tmp_path / "out")
    audio = kaldiio.load_scp(str(tmp_path / "out/wav.scp"))
    found = {name: (rate, len(samples)) for name, (rate, samples) in audio.items()}
    assert found == dict.fromkeys(["a1", "a2", "b1"], (16000, 16000))


@pytest.mark.parametrize("stage", ["tri1", "tri3"])
def test_a_model_comes_back_from_import(stage, tiny_run, tmp_path):
    out, back = tmp_path / "exp", tmp_path / "back"
    asrkit("export", "model", tiny_run / stage / "model", "--out", out).succeeded()
    options = "--lang", out / "lang", "--graph", out / "graph", "--out", back
    asrkit("import", "model", out, *options).succeeded()
    ours, theirs = load_model(tiny_run / stage / "model", CPU), load_model(back, CPU)
    assert theirs.extractor.config == ours.extractor.config
    assert theirs.language.phones == ours.language.phones
    assert theirs.language.lexicon.words == ours.language.lexicon.words
    graph = load_search_space(tiny_run / stage / "model", ours).graph
    assert load_search_space(back, theirs).graph.num_arcs == graph.num_arcs
    assert (theirs.acoustic.adaptation is None) == (ours.acoustic.adaptation is None)
    np.testing.assert_array_equal(theirs.transitions.pdfs, ours.transitions.pdfs)
    probabilities = (each.transitions.log_probabilities for each in (theirs, ours))
    np.testing.assert_allclose(*probabilities, atol=1e-6)
    torch.testing.assert_close(theirs.acoustic.gmm.natural, ours.acoustic.gmm.natural)
    ours.acoustic.front_end.rejected = (
        None  # only training needs those rows, so they are not imported
    )
    torch.testing.assert_close(
        theirs.acoustic.front_end.state_dict(), ours.acoustic.front_end.state_dict()
    )


def test_alignments_of_features_and_a_transcript_that_cannot_fit(tiny_run, tmp_path):
    model, data = tiny_run / "tri1/model", tmp_path / "data"
    asrkit("export", "data", tiny_run / "data/test.cuts.jsonl", "--out", data).succeeded()
    asrkit("features", data, f"ark,scp:{data}/feats.ark,{data}/feats.scp").succeeded()
    (data / "wav.scp").unlink()
    (bad, text), *others = rows(data / "text")
    (data / "text").write_text("\n".join(map(" ".join, [(bad, f"{text} " * 40), *others])))
    found = {}
    for ids in "transitions", "pdfs":
        out = f"--out=ark,t:{tmp_path}/{ids}"
        asrkit("export", "alignments", model, data, out, "--ids", ids).refused(bad, "does not fit")
        found[ids] = dict(kaldiio.load_ark(f"{tmp_path}/{ids}"))
    assert list(found["pdfs"]) == [name for name, _ in others]
    pdfs, features = load_model(model, CPU).transitions.pdfs, kaldiio.load_scp(f"{data}/feats.scp")
    for name, alignment in found["transitions"].items():
        assert len(alignment) == len(features[name])
        np.testing.assert_array_equal(pdfs[alignment], found["pdfs"][name])


def read_binary(file, without_ids):
    """One lattice's arcs. The same bytes go to `without_ids`, as a Lattice that OpenFst reads."""

    def read(layout, is_copied=True):
        content = file.read(struct.calcsize(layout))
        without_ids.write(content * is_copied)
        return struct.unpack(layout, content)

    def weight():
        return *read("<ff"), read(f"<{read('<i', False)[0]}i", False)

    read("<ii6s")
    assert read("<i16s", False) == (16, b"compactlattice44")
    without_ids.write(struct.pack("<i8s", 8, b"lattice4"))
    arcs, states = [], read("<iiQqqq")[4]
    for state in range(states):
        assert weight() == ((0, 0, ()) if state == states - 1 else (np.inf, np.inf, ()))
        for _ in range(*read("<q")):
            (word, same), costs, [target] = read("<ii"), weight(), read("<i")
            assert word == same
            arcs.append((state, target, word, *costs))
    return arcs


def read_text(block):
    for line in block.splitlines()[1:-1]:
        *numbers, weight = line.split("\t")
        graph, acoustic, ids = weight.split(",")
        ids = tuple(map(int, filter(None, ids.split("_"))))
        yield *map(int, numbers), float(np.float32(graph)), float(np.float32(acoustic)), ids


def test_lattices_give_openfst_our_best_path(tiny_run, tmp_path):
    decoded, out = tiny_run / "tri3/decode/test", tmp_path / "out"
    asrkit("export", "lattices", decoded, "--out", out).succeeded()
    asrkit("export", "lattices", decoded, f"--out=ark,t:{tmp_path}/text").succeeded()
    archive, hypotheses = LatticeArchive(decoded), sentences((decoded / "hyp.txt").read_text())
    (lm_weight, penalty), words = archive.header.weighting, [w for w, _ in rows(out / "words.txt")]
    binary = io.BytesIO(gzip.decompress((out / "lat.1.gz").read_bytes()))
    *blocks, rest = (tmp_path / "text").read_text().split("\n\n")
    for (name, sentence), block in zip(sorted(hypotheses.items()), blocks, strict=True):
        assert binary.read(len(name) + 1).decode() == f"{name} " == block.splitlines()[0]
        with (tmp_path / "plain").open("wb") as plain:
            arcs = read_binary(binary, plain)
        assert arcs == list(read_text(block))
        frames = archive[name].frames
        assert all(len(ids) == frames[end] - frames[start] for start, end, *_, ids in arcs)
        fst, lines = kaldifst.Lattice.read(str(tmp_path / "plain")), []
        for line in fst.to_str(show_weight_one=True).splitlines()[:-1]:
            *arc, weight = line.split()
            graph, acoustic = map(float, weight.split(","))
            cost = graph + acoustic / lm_weight + penalty * (arc[-1] != "0")
            lines.append(" ".join([*arc, str(cost)]))
        scaled = kaldifst.compile("\n".join([*lines, block.splitlines()[-1]]))
        best = kaldifst.get_linear_symbol_sequence(kaldifst.shortest_path(scaled))[2]
        assert " ".join(words[word] for word in best) == sentence
    assert not rest and not binary.read()


@pytest.mark.parametrize("word", ["#0", "<eps>"])
def test_a_word_that_kaldi_would_take_for_a_symbol_is_refused(word):
    with pytest.raises(AsrkitError, match=word):
        format_words(["a", word])
