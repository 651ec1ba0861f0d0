"""The large-vocabulary recipe on real speech: the start of each chapter, to keep it short."""

import pytest

from tests.recipes.harness import asrkit, scores, sentences

SETS = "dev", "dev_rescored", "dev_on_the_fly"
UTTERANCES = {"train-clean-5": 12, "dev-clean-2": 6}  # of each chapter
DEV_CHAPTERS = 6


@pytest.fixture(scope="module")
def corpus(corpora, tmp_path_factory):
    root, whole = tmp_path_factory.mktemp("mini"), corpora / "mini_librispeech"
    for part, count in UTTERANCES.items():
        lists = sorted(whole.glob(f"LibriSpeech/{part}/*/*/*.trans.txt"))
        for path in lists if part.startswith("train") else lists[::DEV_CHAPTERS]:
            copy, lines = root / path.relative_to(whole), path.read_text().splitlines()[:count]
            copy.parent.mkdir(parents=True)
            copy.write_text("\n".join(lines))
            for audio in (next(path.parent.glob(f"{line.split()[0]}.*")) for line in lines):
                copy.with_name(audio.name).symlink_to(audio)
    return root


@pytest.fixture(scope="module")
def run(corpora, corpus):
    out, english = corpus / "run", corpora / "en-us"
    asrkit(
        *("run", "recipe=mini_librispeech", f"corpus.root={corpus}", f"out={out}"),
        f"lexicon={english / 'cmudict.dict.gz'}",
        f"lm={english / 'small.arpa.gz'}",
        f"rescore_lm={english / 'large.arpa.gz'}",
        *("until=tri3", "search.on_the_fly=true", "stages.mono.subset.utterances=120"),
        *(f"stages.{stage}.decode.enabled=false" for stage in ("mono", "tri1", "tri2")),
        *(f"stages.tri{number}.mixtures.gaussians=6000" for number in "123"),
    ).succeeded()
    return out


def test_the_large_model_helps_in_either_way(run):
    small, rescored, on_the_fly = (scores(run, "tri3", name)["best_wer"] for name in SETS)
    assert small < 45
    assert rescored < small - 1.5
    assert on_the_fly < rescored + 1


@pytest.mark.parametrize("name", SETS)
def test_confidences_tell_wrong_words_from_right(run, name):
    assert scores(run, "tri3", name)["confidence_auc"] > 0.75


def test_the_stored_lattices_give_the_same_words_and_hold_better_ones(run):
    folder = run / "tri3/decode/dev"
    best = asrkit("lattice", "best", folder).succeeded().output
    assert sentences(best) == sentences((folder / "hyp.txt").read_text())
    report = asrkit("lattice", "oracle", folder).succeeded().output
    assert float(report.split()[2].rstrip("%")) < 0.75 * scores(run, "tri3", "dev")["wer"]


def test_the_recipe_for_the_whole_corpus_is_sound():
    assert "150000" in asrkit("run", "recipe=librispeech", "--show").succeeded().output
