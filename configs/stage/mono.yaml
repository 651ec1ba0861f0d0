# Monophones on deltas, from a flat start.
defaults: [gmm_schema, _self_]
iterations: 40
tree:
  width: 1
mixtures:
  gaussians: 1000
  growth_iterations: 30
align:
  iterations: [2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 16, 18, 20, 23, 26, 29, 32, 35, 38]
