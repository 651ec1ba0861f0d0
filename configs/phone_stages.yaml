# Phone recognition with a bigram, by the systems that Cosi et al. compare. See docs/papers.md#phone-recognition.
# Each stage chooses its LM weight and penalty on the corpus's development or held-out set.
defaults:
  - base
  - stage@stages.mono: mono
  - stage@stages.tri1: deltas
  - stage@stages.tri2: lda_mllt
  - stage@stages.tri3: sat
  - stage@stages.sgmm: sgmm
  - stage@stages.sgmm_mmi: mmi
  - stage@stages.pnorm: pnorm
  - stage@stages.combine: combine
  - stage@stages.dnn: dbn
  - stage@stages.dnn_smbr: smbr
  - stage@stages.chain: chain
  - _self_

phones:
  enabled: true

estimate_lm:
  order: 2

search:
  lm_weight: ${auto:6}
  word_penalty: ${auto:0}
  beam: 16
  lattice_beam: 5

sweep:
  lm_weights: [2, 3, 4, 5, 6, 7, 8, 10, 12, 14]
  word_penalties: [-1, 0, 1]

stages:
  tri1:
    source: mono
  tri2:
    source: tri1
    front_end: {splice_frames: 3}
  tri3:
    source: tri2
  sgmm:
    source: tri3
  sgmm_mmi:
    source: sgmm
    criterion: {acoustic_scale: 0.16}  # for phones, as chosen on held-out readers of LibriSpeech
    lattices: {acoustic_scale: 0.1}
  pnorm:
    source: tri3
  combine:
    sources: [sgmm_mmi, pnorm]
  dnn:
    source: tri3
    # Sigmoid units need many steps, which a small corpus gives only in small batches.
    batch: {frames: 256, stride: 3}
    optimizer: {learning_rate: 0.002}
  dnn_smbr:
    source: dnn
    criterion: {acoustic_scale: 0.25}  # as phones are decoded, at an LM weight of 2 to 4
    lattices: {acoustic_scale: 0.25}
  chain:
    on_request: true
    source: tri3
    decode: {lm_weight: "${auto:10}"}
