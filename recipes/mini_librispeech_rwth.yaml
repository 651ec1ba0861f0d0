# The system of Rybach et al., "The RWTH Aachen University open source speech recognition system":
# MFCCs and voicing joined by LDA, one pooled variance, fixed transitions, fast VTLN, MLLR and the
# tree search. See docs/papers.md.
defaults:
  - base
  - corpus: mini_librispeech
  - stage@stages.mono: mono
  - stage@stages.tri1: deltas
  - stage@stages.lda: deltas
  - stage@stages.vtln: vtln
  - stage@stages.mllr: adapt
  - override hmm: rwth
  - _self_

features:
  cepstra: 16
  voicing: true

lang:
  unknown_word: <unk>
  unknown_phone: SPN

search:
  prefix_tree: true
  lm_weight: 13
  word_penalty: 1
  beam: 13
  max_active: 3000
  adaptation_beam: 8

stages:
  mono:
    subset: {utterances: 500, shortest: true}
    decode: {enabled: false}
  tri1:
    source: mono
    tree: {leaves: 2000, share_states: false}
    mixtures: {gaussians: 10000}
    decode: {enabled: false}
  lda: &pooled
    source: tri1
    front_end: {kind: lda, splice_frames: 4, lda_dimension: 45}
    tree: {leaves: 2500, share_states: false}
    mixtures: {gaussians: 40000, covariance: global}  # means alone are cheap, and more are needed
  vtln:
    <<: *pooled
    source: lda
    front_end: {kind: source}
    vtln: {method: classifier, lowest: 0.84, highest: 1.12, step: 0.04}
  mllr:
    source: vtln
    regression: {method: mllr}
