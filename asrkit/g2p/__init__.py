"""Pronunciations from spellings: letters as phones, or a model trained on a lexicon."""
