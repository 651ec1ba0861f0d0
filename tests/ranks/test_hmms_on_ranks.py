from tests.ranks.cluster import run_on_ranks
from tests.recipes.test_hmms import model_of, own_command, own_hmms


def test_two_ranks_tie_own_topologies_as_one_does(tiny_corpus, tmp_path):
    run_on_ranks(2, "-m", "asrkit", *own_command(tiny_corpus, tmp_path))
    runs = tmp_path, own_hmms(tiny_corpus)
    two, one = (model_of(run).transitions for run in runs)
    assert two.topologies == one.topologies and two.pdfs.tolist() == one.pdfs.tolist()
    found, expected = ((run / "tri1/decode/test/hyp.txt").read_text() for run in runs)
    assert found == expected
