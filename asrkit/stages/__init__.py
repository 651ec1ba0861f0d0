"""Recipe steps: the code that joins acoustic models and graphs for training."""
