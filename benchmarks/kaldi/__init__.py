"""Systems in Kaldi's files, and what Kaldi makes of them, to hold `asrkit import` against."""
