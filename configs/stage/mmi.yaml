# The source stage's GMM or SGMM, trained further by boosted MMI. See docs/discriminative.md.
defaults: [sequence_schema, _self_]
