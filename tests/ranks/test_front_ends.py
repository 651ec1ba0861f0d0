import kaldiio
import numpy as np
import soundfile

from tests.ranks.cluster import run_on_ranks
from tests.recipes.harness import run_tiny, tiny_command


def test_two_ranks_share_a_networks_table_and_cache(tiny_corpus, tmp_path):
    sizes = {path.stem: soundfile.info(path).duration for path in tiny_corpus.glob("wav/*/*/*")}
    random = np.random.default_rng(0)
    table = {name: random.random((int(100 * size), 1), np.float32) for name, size in sizes.items()}
    kaldiio.save_ark(str(tmp_path / "more.ark"), table)

    def overrides(name):
        return (
            *("features=network", "until=mono", "jobs=1", "decode.sets=[]"),
            f"+features.nodes.more={{kind:external,columns:1,source:'ark:{tmp_path}/more.ark'}}",
            f"+features.nodes.kept={{kind:cache,input:all,folder:'{tmp_path}/{name}/kept'}}",
            "features.nodes.all.input=[mfcc,envelope,voicing,more]",
        )

    run_tiny(tiny_corpus, tmp_path / "one", *overrides("one")).succeeded()
    run_on_ranks(2, "-m", "asrkit", *tiny_command(tiny_corpus, tmp_path / "two", *overrides("two")))
    one, two = (sorted(tmp_path.glob(f"{run}/kept/*/*/*")) for run in ("one", "two"))
    assert len(one) == 36 and [path.name for path in one] == [path.name for path in two]
    one, two = tmp_path.glob("*/.cache/features-train-*/output/values.f32")
    assert one.read_bytes() == two.read_bytes()
