"""The stage that trains a subspace GMM on the features and the alignment of a GMM stage."""
