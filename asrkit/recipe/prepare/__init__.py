"""The steps before training: corpora, lexicons, language models and features."""
