# The table of Cosi et al. on real children: phone recognition, with a stage for each of its rows.
# Weights are chosen on held-out training speakers. See docs/papers.md#phone-recognition.
defaults:
  - base
  - corpus: speechocean762
  - stage@stages.mono: mono
  - stage@stages.tri1: deltas
  - stage@stages.tri2: lda_mllt
  - stage@stages.tri3: sat
  - stage@stages.sgmm: sgmm
  - stage@stages.sgmm_mmi: mmi
  - stage@stages.tanh: tanh
  - stage@stages.combine_1: combine
  - stage@stages.combine_2: combine
  - stage@stages.combine_3: combine
  - stage@stages.combine_4: combine
  - stage@stages.dnn: dbn
  - stage@stages.dnn_smbr_1: smbr
  - stage@stages.dnn_smbr_6: smbr
  - _self_

corpus:
  held_out_share: 0.12

lang:
  normalize: true
  pronounce_missing: true

phones:
  enabled: true
  aligned_by: tri3

estimate_lm:
  order: 2

search:
  lm_weight: ${auto:10}
  word_penalty: ${auto:0}
  beam: 13
  lattice_beam: 4
  max_active: 2000

sweep:
  lm_weights: [4, 5, 6, 7, 8, 10, 12, 14, 17]
  word_penalties: [-1, 0, 1, 2]

stages:
  tri1: &sized
    source: mono
    tree: {leaves: 1200}
    mixtures: {gaussians: 7000}
  tri2:
    <<: *sized
    source: tri1
    front_end: {splice_frames: 3}
  tri3:
    <<: *sized
    source: tri2
  sgmm:
    source: tri3
    ubm: {gaussians: 100}  # 400 are too many for two hours
    tree: {leaves: 1600}
    substates: {count: 2500}
  sgmm_mmi:
    source: sgmm
    decode: {iterations: [1, 2, 3]}
    criterion: {acoustic_scale: 0.16}
    lattices: {acoustic_scale: 0.1}
  tanh:
    source: tri3
  combine_1: {sources: [sgmm_mmi.1, tanh]}
  combine_2: {sources: [sgmm_mmi.2, tanh]}
  combine_3: {sources: [sgmm_mmi.3, tanh]}
  combine_4: {sources: [sgmm_mmi, tanh]}
  dnn:
    source: tri3
    # It soon learns two hours by heart, so it is held back more than usual.
    network: {dropout: 0.15}
    batch: {mask_features: 6}
    optimizer: {weight_decay: 0.2}
  dnn_smbr_1: &smbr
    source: dnn
    iterations: 1
    criterion: {acoustic_scale: 0.25}
    lattices: {acoustic_scale: 0.25, at_iterations: []}
  dnn_smbr_6:
    <<: *smbr
    iterations: 6
    lattices: {acoustic_scale: 0.25, at_iterations: [2]}
