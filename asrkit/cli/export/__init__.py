"""`asrkit export`: write corpora, models and their results as Kaldi reads them."""
