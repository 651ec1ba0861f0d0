# AN4's four stages, cut down to train in a second on the tests' synthetic corpus.
defaults: [an4, _self_]

corpus: {name: tiny, urls: []}
report: false
sweep: {lm_weights: [10, 15], word_penalties: [0]}

stages:
  mono:
    iterations: 6
    mixtures: {gaussians: 120}
    align: {at_iterations: [2, 3, 4, 5]}
  tri1:
    iterations: 3
    tree: {leaves: 60}
    mixtures: {gaussians: 150}
    align: {at_iterations: [2]}
  tri2:
    iterations: 3
    front_end: {lda_dimension: 16}
    tree: {leaves: 60}
    mixtures: {gaussians: 150}
    align: {at_iterations: [2]}
    mllt: {at_iterations: [1, 3]}
  tri3:
    iterations: 3
    tree: {leaves: 60}
    mixtures: {gaussians: 150}
    align: {at_iterations: [2]}
    fmllr: {at_iterations: [1, 3]}
  tri3_mmi: null
  sgmm: null
  sgmm_mmi: null
  dnn: null
  pnorm: null
