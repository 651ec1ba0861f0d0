"""The HTML report of a run, made from what the run has published."""
