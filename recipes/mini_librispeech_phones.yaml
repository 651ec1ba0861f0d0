# Phone recognition on five hours of read English, with the word recipe's systems. The weights were
# chosen on Italian development speech and MMI's scales on held-out readers, never on `dev`.
# See docs/papers.md#phone-recognition.
defaults:
  - mini_librispeech
  - _self_

phones:
  enabled: true
  aligned_by: tri3

estimate_lm:
  order: 2

search:
  lm_weight: 6
  word_penalty: 0
  beam: 16
  lattice_beam: 5
  adaptation_beam: 10

sweep:
  lm_weights: [2, 3, 4, 5, 6, 7, 8, 10, 12]
  word_penalties: [-1, 0, 1]

stages:
  mono: {decode: {lm_weight: 4}}
  tri3: {regression: {method: none}}
  # At the scales for words, the lattices are six times as large, and MMI gains no more.
  tri3_mmi: &mmi
    criterion: {acoustic_scale: 0.16}
    lattices: {acoustic_scale: 0.1}
  sgmm: {decode: {lm_weight: 6}}
  sgmm_mmi:
    <<: *mmi
    decode: {lm_weight: 6}
  dnn: {decode: {lm_weight: 4}}
  dnn_smbr:
    criterion: {acoustic_scale: 0.25}
    lattices: {acoustic_scale: 0.25}
    decode: {lm_weight: 4}
  pnorm: {decode: {lm_weight: 4}}
