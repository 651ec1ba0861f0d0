"""Phones and lexicons."""
