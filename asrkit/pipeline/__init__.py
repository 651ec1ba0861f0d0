"""Runs cached, resumable steps. Knows nothing of speech."""
