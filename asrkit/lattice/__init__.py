"""Lattices and the algorithms on them."""
