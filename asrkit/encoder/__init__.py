"""Pretrained encoders, and the head that turns their states into the posteriors of pdfs."""
