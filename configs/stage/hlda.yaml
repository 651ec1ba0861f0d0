# Triphones on spliced frames, projected by HLDA.
defaults: [deltas, _self_]
front_end:
  kind: lda
hlda:
  at_iterations: [2, 4, 6, 10]
