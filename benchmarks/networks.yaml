# mini-LibriSpeech with the one kind of network that its recipe lacks, and with a TDNN that gets
# as much time as the other kinds. See docs/networks.md.
defaults:
  - mini_librispeech
  - stage@stages.dbn: dbn
  - stage@stages.short_tdnn: tdnn
  - _self_

stages:
  dbn:
    source: tri3
    decode: {lm_weight: 10}
  short_tdnn:
    source: tri3
    iterations: 2
    network: {dropout: 0}
    decode: {lm_weight: 10}
