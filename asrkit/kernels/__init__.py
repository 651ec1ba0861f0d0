"""What compiled loops are written with: numba, SIMD lanes, ragged arrays and threads."""
