import gzip
import re
import shutil
import subprocess
from collections import Counter

import pytest
from lhotse.recipes.timit import get_phonemes

from asrkit.recipe.evaluate.scoring import PhoneScoring
from tests.data.licensed.childit import build_childit
from tests.data.licensed.speech import pronunciations, voices
from tests.data.licensed.timit import build_timit
from tests.pipeline.test_recipes import settings
from tests.recipes.harness import TINY, asrkit, audio_of, products, scores, sentences, skipped
from tests.scoring.test_edits import SCLITE

SYSTEMS = ["mono", "tri1", "tri2", "tri3", "sgmm", "sgmm_mmi", "pnorm", "combine", "dnn"]
SYSTEMS += ["dnn_smbr"]
SAMPA = {"iy": "e", "eh": "E", "s": "s", "f": "S", "n": "2", "r": "@"}  # as awkward as names get
TOO_SHORT = "child006_05"


def read(path):
    return {name: text.split() for name, text in sentences(path.read_text("utf-8")).items()}


def run_childit(root, out, *overrides):
    inputs = f"corpus.root={root / 'corpus'}", f"lexicon={root / 'lexicon.txt'}"
    recipe = f"recipe={TINY.with_name('tiny_childit.yaml')}"
    return asrkit("run", recipe, *inputs, f"out={out}", "jobs=1", *overrides).succeeded()


def find(table, name):
    [value] = (value for key, value in table.items() if key.endswith(name))
    return value


@pytest.fixture(scope="module")
def lexicon(tiny_corpus):
    spoken = pronunciations(tiny_corpus)
    assert SAMPA.keys() <= {phone for phones in spoken.values() for phone in phones}
    return {word.lower(): [SAMPA.get(p, p) for p in phones] for word, phones in spoken.items()}


@pytest.fixture(scope="module")
def childit(tiny_corpus, lexicon, once):
    """Each word's first pronunciation is one that nobody says."""

    def fill(root):
        build_childit(root / "corpus", voices(tiny_corpus, "train"), voices(tiny_corpus, "test"))
        [audio] = root.rglob(f"{TOO_SHORT}.pcm")
        audio.write_bytes(audio.read_bytes()[8000:11200])
        entries = (f"{w} {' '.join(p * 4)}\n{w} {' '.join(p)}\n" for w, p in lexicon.items())
        (root / "lexicon.txt").write_text("".join(entries))
        (root / "table.txt").write_text(run_childit(root, root / "out").output)

    return once("childit", fill)


def words_of(childit, name):
    return {path.stem: path.read_text().split() for path in childit.glob(f"corpus/{name}/*/*.txt")}


def test_every_system_hears_phones_and_is_scored_against_the_same_ones(childit):
    out = childit / "out"
    assert len({(out / name / "decode/test/ref.txt").read_bytes() for name in SYSTEMS}) == 1
    for name in SYSTEMS:
        heard = read(out / name / "decode/test/hyp.txt")
        assert len(heard) == 11 and "SIL" not in set().union(*heard.values())
        assert scores(out, name)["per"] < 45, name  # a quarter of the phones are those of TOO_SHORT


def test_the_audio_chooses_among_pronunciations(childit, lexicon):
    references = read(childit / "out/mono/decode/test/ref.txt")
    for name, words in words_of(childit, "test").items():
        if name != TOO_SHORT:
            assert find(references, name) == [phone for word in words for phone in lexicon[word]]


def test_an_utterance_that_cannot_be_aligned_is_named_and_deleted(childit, lexicon):
    out, words = childit / "out", words_of(childit, "test")[TOO_SHORT]
    assert "could not be aligned" in find(skipped(out), TOO_SHORT)
    likeliest = [phone for word in words for phone in lexicon[word] * 4]
    assert find(read(out / "tri3/decode/test/ref.txt"), TOO_SHORT) == likeliest
    assert scores(out, "tri3")["deletions"] >= len(likeliest)


@pytest.mark.skipif(not shutil.which(SCLITE[0]), reason="needs sclite, from Debian's sctk")
def test_the_table_is_that_of_sclite(childit, tmp_path):
    table, page = (childit / "table.txt").read_text(), (childit / "out/report.html").read_text()
    assert re.search("PCR +SUB +DEL +INS +PER +SER", table)
    for name in SYSTEMS:
        said, heard = (read(childit / f"out/{name}/decode/test/{n}.txt") for n in ("ref", "hyp"))
        for file, side in ("ref", said), ("hyp", heard):  # sclite takes @ for no word at all
            lines = (f"{' '.join(side.get(u, []))} (s-{n})\n" for n, u in enumerate(said))
            (tmp_path / file).write_text("".join(lines).replace("@", "at"))
        files = ["-r", "ref", "trn", "-h", "hyp", "trn", "-i", "rm", "-s", "-o", "rsum", "stdout"]
        output = subprocess.check_output([*SCLITE, *files], cwd=tmp_path, text=True)
        count, size, *parts, wrong = map(int, re.findall(r"\d+", re.search("Sum .*", output)[0]))
        rates = [f"{100 * part / size:.2f}" for part in parts] + [f"{100 * wrong / count:.2f}"]
        ours = scores(childit / "out", name)
        assert [f"{ours[key]:.2f}" for key in ("pcr", "sub", "del", "ins", "per", "ser")] == rates
        assert re.search(rf" {name} .* test +{' +'.join(rates)}", table)
        assert '<td class="n">'.join(rates) in page


def test_the_model_transcribes_phones(childit, tiny_corpus):
    audio = audio_of(tiny_corpus, "f2-001")
    [heard] = sentences(asrkit("transcribe", childit / "out/tri2/model", audio).output).values()
    said = find(read(childit / "out/tri2/decode/test/ref.txt"), "child006_00")
    assert (Counter(heard.split()) & Counter(said)).total() > 0.7 * len(said)


def test_test_transcripts_reach_neither_the_models_nor_the_n_gram(childit, tmp_path):
    def trained(out):
        models = {k: v for k, v in products(out, ["mono"]).items() if "/model/" in k}
        arpa = gzip.decompress((out / "mono/log/lm.arpa.gz").read_bytes())
        return models, arpa, (out / "data/train.txt").read_bytes()

    root = shutil.copytree(childit, tmp_path / "copy", ignore=shutil.ignore_patterns("out"))
    for path in root.glob("corpus/test/*/*.txt"):
        path.write_text("fine nive")  # whose pronunciations have to be predicted
    run_childit(root, root / "out", "until=mono", "report=false")
    assert trained(root / "out") == trained(childit / "out")
    assert read(root / "out/data/test.txt") != read(childit / "out/data/test.txt")

    min(root.glob("corpus/train/*/*.txt")).write_text("nine")
    run_childit(root, root / "out", "until=mono", "report=false", "decode.sets=[]")
    assert all(a != b for a, b in zip(trained(root / "out"), trained(childit / "out"), strict=True))


def test_timit_folds_48_phones_to_the_39_that_lhotse_has():
    to_48, to_39 = get_phonemes(48), get_phonemes(39)
    labels = [label for label in to_48 if to_48[label]]
    trained = [to_48[label] for label in labels]
    [scored] = PhoneScoring.of(settings("timit")).references({"a": trained}).values()
    assert scored == [to_39[label] for label in labels]
    assert (len(set(trained)), len(set(scored))) == (48, 39)


def test_timit_decodes_48_phones_and_scores_39_with_silence(tiny_corpus, tmp_path):
    train, (dev, test) = voices(tiny_corpus, "train"), voices(tiny_corpus, "test")
    root = build_timit(tmp_path / "timit", train, [dev], [test], pronunciations(tiny_corpus))
    out = tmp_path / "out"
    small = ["iterations=6", "mixtures.gaussians=120", "align.at_iterations=[2,3,4,5]"]
    command = ["run", "recipe=timit", f"corpus.root={root}", f"out={out}", "until=mono", "jobs=1"]
    command += [f"stages.mono.{each}" for each in small]
    asrkit(*command, "report=false").succeeded()
    folded = {"cl", "ao"}
    assert folded <= set().union(*read(out / "data/test.txt").values())
    said, heard = (read(out / f"mono/decode/test/{name}.txt") for name in ("ref", "hyp"))
    assert folded.isdisjoint(set().union(*said.values(), *heard.values()))
    assert all(phones[0] == phones[-1] == "sil" for phones in (*said.values(), *heard.values()))
    with_silence = scores(out, "mono")
    assert with_silence["per"] < 40

    again = asrkit(*command, "report=false", "phones.score_silence=false").succeeded()
    assert "mono" not in again.steps_run
    silences = sum(phones.count("sil") for phones in said.values())
    assert scores(out, "mono")["words"] == with_silence["words"] - silences
    assert "sil" not in (out / "mono/decode/test/hyp.txt").read_text()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["recipe=an4", "phones.aligned_by=tri3"], "Add phones.enabled=true"),
        (["recipe=childit", "phones.aligned_by=combine"], "the stages that have a model"),
        (["recipe=childit", "lm=words.arpa"], "Drop lm"),
        (["recipe=timit", "lexicon=words.txt"], "the lexicon would not be used"),
        (["recipe=timit", "phones.fold.ao=''"], "Give the name of one phone"),
        (["recipe=an4_classes", "phones.enabled=true"], "has only phones"),
    ],
)
def test_settings_that_cannot_work_are_refused(overrides, message, tmp_path):
    asrkit("run", *overrides, f"out={tmp_path}").refused(message)


def test_words_are_not_taken_for_phones(childit, tmp_path):
    root = shutil.copytree(childit / "corpus", tmp_path / "corpus")
    min(root.glob("train/*/*.txt")).write_text(" ".join(f"w{n}" for n in range(500)))
    corpus = f"corpus.root={root}", "corpus.importer=childit"
    asrkit("run", "recipe=timit", *corpus, f"out={tmp_path / 'out'}").refused("seem to be words")
