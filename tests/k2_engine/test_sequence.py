import numpy as np

from tests.recipes.harness import SEQUENCE_STAGES, asrkit, history, scores, sgmm_command


def test_sgmms_and_every_criterion_train_as_on_the_native_engine(
    k2, tiny_corpus, sgmm_run, tmp_path
):
    asrkit(*sgmm_command(tiny_corpus, tmp_path, "search.backend=k2")).succeeded()
    for stage in SEQUENCE_STAGES:
        found, expected = (
            [row["objective"] for row in history(out, stage)] for out in (tmp_path, sgmm_run)
        )
        np.testing.assert_allclose(found, expected, atol=0.06)
        assert found[1] > found[0] and scores(tmp_path, stage)["wer"] < 12
