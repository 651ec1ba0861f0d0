# For benchmarks/unsupervised.py. The sizes up to tri3 are those that `asrkit train` gives one hour.
defaults:
  - mini_librispeech
  - stage@stages.unsupervised: sat
  - _self_

corpus: {name: one hour of mini-LibriSpeech, importer: auto, inputs: {rescore_lm: null}}
report: false

stages:
  mono:
    subset: {utterances: null}
    decode: {enabled: false}
  tri1:
    <<: &one_hour
      tree: {leaves: 880}
      mixtures: {gaussians: 4000}
    decode: {enabled: false}
  tri2:
    <<: *one_hour
    decode: {enabled: false}
  tri3: *one_hour
  tri3_mmi: null
  sgmm: null
  sgmm_mmi: null
  dnn: null
  pnorm: null
  unsupervised:
    source: tri3
    unsupervised: {enabled: true}
    tree: {leaves: 2000}
    mixtures: {gaussians: 12000}
