"""Reading what Kaldi's recipes leave: dict and lang directories, graphs and GMM systems."""
