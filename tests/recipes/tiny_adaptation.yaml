# A stage for each kind of transform and adaptation, on top of the tiny recipe. Needs `untranscribed`.
defaults:
  - tiny
  - stage@stages.hlda: hlda
  - stage@stages.search: vtln
  - stage@stages.fast: vtln
  - stage@stages.linear: vtln
  - stage@stages.exponential: vtln
  - stage@stages.projecting: sat
  - stage@stages.mllr: adapt
  - stage@stages.class_fmllr: adapt
  - stage@stages.late_fast: adapt
  - stage@stages.unsupervised: sat
  - _self_

stages:
  mono: {decode: {enabled: false}}
  tri1: {decode: {enabled: false}}
  tri2: {decode: {enabled: false}}
  tri3: {decode: {enabled: false}}
  hlda:
    <<: &small
      source: tri2
      iterations: 3
      tree: {leaves: 60}
      mixtures: {gaussians: 150}
      align: {at_iterations: [2]}
    front_end: {lda_dimension: 16, splice_frames: 1}
    hlda: {at_iterations: [1, 3]}
  search:
    <<: *small
    vtln: {at_iterations: [2], step: 0.05, by: utterance, follow_up: offset}
  fast:
    <<: *small
    source: search
    vtln: {at_iterations: [2], step: 0.05, method: classifier}
    fmllr: {at_iterations: [3]}
  linear:
    <<: *small
    vtln: {at_iterations: [2], step: 0.05, method: linear}
  exponential:
    <<: *small
    vtln: {at_iterations: [1, 3], method: exponential}
  projecting:
    <<: *small
    source: hlda
    fmllr: {at_iterations: [2], form: projecting, projecting_frames: 700}
  mllr:
    source: fast
    regression: {method: mllr, class_frames: 300}
  class_fmllr:
    source: tri2
    regression: {method: fmllr, class_frames: 500}
  late_fast:
    source: tri2
    vtln: {step: 0.05, method: classifier}
  unsupervised:
    <<: *small
    source: tri3
    fmllr: {at_iterations: [2]}
    unsupervised: {enabled: true}
