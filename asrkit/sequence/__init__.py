"""Sequence training for any acoustic model: denominator lattices, and the criteria over them."""
