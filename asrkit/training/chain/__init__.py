"""Training a network by lattice-free MMI."""
