# Small SGMMs on speaker-independent features, with each way to adapt. See docs/hmms.md.
defaults:
  - mini_librispeech
  - stage@stages.plain: sgmm
  - stage@stages.vectors: sgmm
  - stage@stages.vectors_fmllr: sgmm
  - _self_

stages:
  mono: {decode: {enabled: false}}
  tri1: {decode: {enabled: false}}
  tri3: null
  tri3_mmi: null
  sgmm: null
  sgmm_mmi: null
  dnn: null
  pnorm: null
  plain:
    <<: &small
      source: tri2
      iterations: 10
      ubm: {gaussians: 200, selected: 8}
      tree: {leaves: 3000}
      substates: {count: 4000, at_iterations: [4, 7]}
      align: {at_iterations: [6]}
      decode: &decode {lm_weight: 11}
    speaker_vectors: {dimension: 0}
  vectors:
    <<: *small
    speaker_vectors: {dimension: 10, at_iterations: [3, 5, 8]}
  vectors_fmllr: {source: vectors, iterations: 0, fmllr: {enabled: true}, decode: *decode}
