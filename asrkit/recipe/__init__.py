"""A recipe's settings, its kinds of stage, and running it."""
