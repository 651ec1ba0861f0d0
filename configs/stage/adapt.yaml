# The source stage's model as it is, with the vtln, fmllr or regression that this stage is given.
defaults: [gmm_schema, _self_]
iterations: 0
