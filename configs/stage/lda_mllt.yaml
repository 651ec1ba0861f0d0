# Triphones on spliced frames, projected by LDA and rotated by MLLT.
defaults: [deltas, _self_]
front_end:
  kind: lda
mllt:
  at_iterations: [2, 4, 6, 10]
