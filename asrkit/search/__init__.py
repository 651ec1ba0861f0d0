"""Alignment and decoding engines."""
