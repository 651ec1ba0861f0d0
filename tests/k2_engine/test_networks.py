from tests.recipes.harness import NETWORK_STAGES, asrkit, history, network_command, scores


def test_networks_train_as_on_the_native_engine(k2, tiny_corpus, network_run, tmp_path):
    asrkit(*network_command(tiny_corpus, tmp_path, "search.backend=k2")).succeeded()
    for stage in NETWORK_STAGES:
        ours, theirs = (history(run, stage)[-1]["loss"] for run in (tmp_path, network_run))
        assert abs(ours - theirs) < 0.3 and scores(tmp_path, stage)["wer"] < 20
