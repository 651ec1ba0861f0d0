"""Corpus importers that yield Lhotse manifests."""
