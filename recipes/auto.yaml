# What `asrkit train` runs, on any corpus. A value written ${auto:x} is chosen from the corpus
# (asrkit/recipe/sizing.py), or for the weights on held-out speakers. A plain value in its place,
# here or on the command line, is kept. x only stands in until then.
defaults:
  - base
  - stage@stages.mono: mono
  - stage@stages.tri1: deltas
  - stage@stages.tri2: lda_mllt
  - stage@stages.tri3: sat
  - _self_

until: ${auto:null}

corpus:
  importer: auto
  held_out_share: ${auto:0.1}

features:
  sample_rate: ${auto:16000}

lang:
  normalize: true
  graphemes: ${auto:false}
  pronounce_missing: true
  unknown_word: <unk>
  unknown_phone: SPN

estimate_lm:
  enabled: ${auto:false}

final:
  enabled: true
  retrain: ${auto:true}

search:
  lm_weight: ${auto:14}
  word_penalty: ${auto:0.5}
  beam: 15
  max_active: 5000

sweep:
  lm_weights: [5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 20, 22, 24]
  word_penalties: [0, 0.5, 1, 1.5]

stages:
  mono:
    subset:
      utterances: ${auto:null}
      shortest: true
    mixtures:
      gaussians: ${auto:1000}
    decode:
      enabled: ${auto:true}
      lm_weight: ${auto:9}
  tri1:
    <<: &sized
      subset:
        utterances: ${auto:null}
      tree:
        leaves: ${auto:2000}
      mixtures:
        gaussians: ${auto:10000}
      decode:
        enabled: ${auto:true}
    source: mono
  tri2:
    <<: *sized
    source: tri1
    front_end:
      lda_dimension: ${auto:24}
  tri3:
    <<: *sized
    source: tri2
    pronunciations: {estimate: true}
