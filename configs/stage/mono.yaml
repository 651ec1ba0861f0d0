# Monophones on deltas, from a flat start.
defaults: [gmm_schema, _self_]
iterations: 20
tree:
  width: 1
mixtures:
  gaussians: 1000
  growth_iterations: 14
align:
  at_iterations: [2, 3, 4, 6, 8, 11, 14, 17]
