# Five hours of read English. The models have the sizes that Kaldi gives them. The search settings
# were chosen on four held-out training speakers (corpus.held_out_speakers=4).
defaults:
  - base
  - corpus: mini_librispeech
  - stage@stages.mono: mono
  - stage@stages.tri1: deltas
  - stage@stages.tri2: lda_mllt
  - stage@stages.tri3: sat
  - stage@stages.tri3_mmi: mmi
  - stage@stages.sgmm: sgmm
  - stage@stages.sgmm_mmi: mmi
  - stage@stages.dnn: tdnn
  - stage@stages.dnn_smbr: smbr
  - stage@stages.pnorm: pnorm
  - stage@stages.combine: combine
  - stage@stages.encoder: encoder
  - stage@stages.encoder_smbr: smbr
  - stage@stages.chain: chain
  - _self_
  - sizes: two_cores

lang:
  unknown_word: <unk>
  unknown_phone: SPN

search:
  lm_weight: 13
  word_penalty: 1
  beam: 14
  max_active: 3000
  adaptation_beam: 8

stages:
  mono:
    subset: {utterances: 500, shortest: true}
    align: {boost_silence: 1.25}
  tri1:
    source: mono
    tree: {leaves: 2000}
    mixtures: {gaussians: 10000}
  tri2:
    source: tri1
    front_end: {splice_frames: 3}
    tree: {leaves: 2500}
    mixtures: {gaussians: 15000}
  tri3:
    source: tri2
    tree: {leaves: 2500}
    mixtures: {gaussians: 15000}
    pronunciations: {estimate: true}
    regression: {method: mllr}  # after fMLLR and from the same posteriors, so with no further pass
  tri3_mmi:
    source: tri3
  sgmm:
    source: tri3
    speaker_vectors: {dimension: 10}  # there are only 28 readers to learn them from
    decode: {lm_weight: 11}
  sgmm_mmi:
    source: sgmm
    decode: {lm_weight: 12}
  dnn:
    source: tri3
    decode: {lm_weight: 10}
  dnn_smbr:
    source: dnn
    decode: {lm_weight: 11}
  pnorm:
    source: tri3
    decode: {lm_weight: 10}
  combine:
    sources: [dnn_smbr, sgmm_mmi]
  encoder:
    on_request: true  # it needs the extra `pretrained`, and a download
    source: tri3
    iterations: 4
    held_out_share: 0.03
    optimizer: {name: muon, learning_rate: 0.004, weight_decay: 0.15}
    head: {dropout: 0.2}  # the copies do some of its work
    augment: {copies: 0.5}
    align: {at_iterations: [2, 3]}
    decode: {lm_weight: 9}
  encoder_smbr:
    on_request: true
    source: encoder
    decode: {lm_weight: 9}
    criterion: {acoustic_scale: 0.15}  # as it decodes
    lattices: {acoustic_scale: 0.15, at_iterations: []}
    optimizer: {learning_rate: 0.0001}
  chain:
    on_request: true  # it takes as long as all the others
    source: tri3
