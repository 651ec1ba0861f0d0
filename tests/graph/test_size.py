import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.graph.size import Limit, check_size, estimate_arcs
from tests.graph.test_decoding import LANGUAGE, WORDS, random_ngrams
from tests.lm.models import model_of


def test_ngrams_with_words_that_the_lexicon_lacks_do_not_count():
    table = random_ngrams(np.random.default_rng(0), 3, (*WORDS, "absent"))
    usable = {ngram: weights for ngram, weights in table.items() if "absent" not in ngram}
    shorter = {ngram: weights for ngram, weights in usable.items() if len(ngram) < 3}
    estimates = [estimate_arcs(model_of(each), LANGUAGE) for each in (table, usable, shorter)]
    assert estimates[0] == estimates[1] > estimates[2]


def test_only_an_estimate_over_the_limit_is_refused():
    lm = model_of(random_ngrams(np.random.default_rng(0), 2))
    arcs = estimate_arcs(lm, LANGUAGE)
    check_size(lm, LANGUAGE, Limit(arcs, "the.key"))
    with pytest.raises(AsrkitError, match=r"or raise the\.key"):
        check_size(lm, LANGUAGE, Limit(arcs - 1, "the.key"))
