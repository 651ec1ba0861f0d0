"""Adapting GMMs to the speakers of a batch, in training and in decoding alike."""
