"""Making a determinized lattice of words from a search's lattice of HMM states."""
