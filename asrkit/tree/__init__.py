"""Phonetic decision trees."""
