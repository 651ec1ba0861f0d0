# All 960 hours. The early stages need only some of the speech. The sizes are those that Kaldi
# gives as much speech, and are not tuned.
defaults:
  - base
  - corpus: librispeech
  - stage@stages.mono: mono
  - stage@stages.tri1: deltas
  - stage@stages.tri2: lda_mllt
  - stage@stages.tri3: sat
  - _self_

lang:
  unknown_word: <UNK>
  unknown_phone: SPN

search:
  lm_weight: 13
  word_penalty: 1
  beam: 14
  max_active: 7000
  adaptation_beam: 8

stages:
  mono:
    subset: {utterances: 2000, shortest: true}
    align: {boost_silence: 1.25}
    decode: {enabled: false}
  tri1:
    source: mono
    subset: {utterances: 5000}
    tree: {leaves: 2000}
    mixtures: {gaussians: 10000}
    decode: {enabled: false}
  tri2:
    source: tri1
    subset: {utterances: 30000}
    front_end: {splice_frames: 3}
    tree: {leaves: 4200}
    mixtures: {gaussians: 40000}
    pronunciations: {estimate: true}
  tri3:
    source: tri2
    iterations: 24
    tree: {leaves: 7000}
    mixtures: {gaussians: 150000, growth_iterations: 17}
    align: {at_iterations: [5, 11, 18]}
    pronunciations: {estimate: true}
