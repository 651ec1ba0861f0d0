"""The stage that trains a GMM or an SGMM further, by a criterion over lattices."""
