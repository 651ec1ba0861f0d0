# Triphones on deltas.
defaults: [gmm_schema, _self_]
mixtures:
  variance_prior: 10
align:
  at_iterations: [5, 11]
