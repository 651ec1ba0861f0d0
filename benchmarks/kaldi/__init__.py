"""Kaldi's own programs, to hold `asrkit import` and `asrkit export` against."""
