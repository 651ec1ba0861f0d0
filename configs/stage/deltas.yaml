# Triphones on deltas.
defaults: [gmm_schema, _self_]
align:
  iterations: [10, 20, 30]
