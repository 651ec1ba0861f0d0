"""Estimators of linear feature transforms: LDA, MLLT and fMLLR."""
