# Speaker-adaptive training: triphones on the source stage's features, after fMLLR.
defaults: [deltas, _self_]
front_end:
  kind: source
fmllr:
  at_iterations: [2, 4, 6, 10]
