# Triphones on the source stage's features, after VTLN. Any vtln.method can take the search's place.
defaults: [deltas, _self_]
front_end:
  kind: source
vtln:
  method: search
  at_iterations: [2, 6]
