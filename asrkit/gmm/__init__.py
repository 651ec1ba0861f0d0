"""Diagonal Gaussian mixture models, their statistics and their updates."""
