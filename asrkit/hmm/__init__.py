"""Topologies, transition ids and alignments."""
