"""Lattice-free MMI.

Povey et al. (2016), "Purely sequence-trained neural networks for ASR based on lattice-free MMI".
Hadian et al. (2018), "End-to-end speech recognition using lattice-free MMI", for the flat start.
"""
