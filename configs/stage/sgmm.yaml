# A subspace GMM on the source stage's features. See docs/hmms.md#subspace-gmms.
defaults: [sgmm_schema, _self_]
iterations: 20
substates:
  at_iterations: [4, 7, 10, 13]
subspace:
  at_iterations: [6]
speaker_vectors:
  at_iterations: [5, 8, 12, 17]
align:
  at_iterations: [5, 11]
