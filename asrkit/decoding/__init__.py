"""Search spaces, the decoder and rescoring."""
