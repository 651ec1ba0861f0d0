# mini-LibriSpeech with the one kind of network that its recipe lacks. See docs/results.md.
defaults:
  - mini_librispeech
  - stage@stages.dbn: dbn
  - _self_

stages:
  dbn:
    source: tri3
    decode: {lm_weight: 10}
