"""Pretrained encoders, and the head that turns their embeddings into the posteriors of pdfs."""
