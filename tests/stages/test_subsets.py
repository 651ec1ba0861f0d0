from dataclasses import replace

import numpy as np
import torch

from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.pipeline.cache import Cache
from asrkit.recipe.config import CorpusConfig, RunConfig
from asrkit.recipe.prepare.corpus import import_corpus, load_corpus, save_corpus
from asrkit.recipe.prepare.features import extract_features, with_texts
from asrkit.recipe.prepare.sets import Origin
from asrkit.speech.skipped import SKIPPED_FILE, load_skipped
from asrkit.speech.store import REMOVED, FeatureStore
from tests.data.licensed.childit import build_childit
from tests.data.licensed.speech import Said, tones

HOST = torch.device("cpu")


def contents(features):
    store = FeatureStore(features.folder)
    whole = slice(0, len(store.lengths))
    index = store.lengths.tolist(), store.speakers.tolist(), store.speaker_names
    return store.supervisions([whole]), index, store.batch(whole, HOST).features


def test_new_transcripts_give_the_features_that_extraction_would(tmp_path):
    tone = tones(1)[0].samples
    muted = Said(np.concatenate([tone, np.zeros(16000, np.int16), tone]), ["ONE"])
    root = build_childit(tmp_path / "corpus", [tones(1), tones(3), [muted]], [tones(1)])
    cache, config = Cache(tmp_path / "cache"), FeatureConfig()
    words = import_corpus(cache, CorpusConfig("childit", "childit", str(root)))

    def relabel(workspace):
        corpus = load_corpus(words, ["train"])
        cuts = list(corpus.cuts["train"])
        corpus.cuts["train"] = [  # without the first speaker, and a part of the second
            replace(cut, supervisions=[replace(cut.supervisions[0], text=f"è {number}")])
            for number, cut in enumerate(cuts[1:2] + cuts[3:])
        ]
        save_corpus(corpus, workspace.folder)

    phones = words._replace(artifact=cache.step("phones", 1, {}, relabel))
    old, extracted = (
        extract_features(cache, Origin(each, "train"), RunConfig(features=config), "train")
        for each in (words, phones)
    )
    reused = with_texts(cache, "reused", old, phones.cuts("train"), FeatureExtractor(config))
    supervisions, index, values = contents(reused)
    assert [each.text for each in supervisions] == ["è 0", "è 1", "è 2"]
    assert supervisions[-1].custom[REMOVED]
    assert (supervisions, index) == contents(extracted)[:2]
    torch.testing.assert_close(values, contents(extracted)[2], atol=1e-3, rtol=0)
    assert load_skipped(reused.folder / SKIPPED_FILE) == []
