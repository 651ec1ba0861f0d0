"""Estimators of transforms: of all features, of a speaker's features, and of a model's means."""
