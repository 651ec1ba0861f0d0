"""`asrkit lattice`: work on the lattices of a decoded set. Only rescoring needs torch."""
