# How the ready model en-us is trained. `make en-us` gives it its lexicon, and runs it twice: until
# chain, and then with that model as the start of robust, and children's speech. See docs/english.md.
defaults:
  - mini_librispeech
  - stage@stages.robust: chain
  - _self_

until: robust

hmm:
  share_variants: true  # CMUdict marks stress

estimate_lm:
  enabled: true  # so that none is downloaded

decode:
  sets: []

stages:
  mono: {decode: {enabled: false}}
  tri1: {decode: {enabled: false}}
  tri2: {decode: {enabled: false}}
  tri3: {decode: {enabled: false}}
  tri3_mmi: null
  sgmm: null
  sgmm_mmi: null
  dnn: {decode: {enabled: false}}
  pnorm: null
  combine: null
  chain: {decode: {enabled: false}}
  robust:
    on_request: true
    source: tri3
    aligner: tri1  # its edges are better than those of tri3, and it needs no adaptation
    start_rate_share: 1
    iterations: 28
    optimizer: {learning_rate: 0.004}
    batch: {warps: [0.92, 1.15]}
    augment:
      copies: 6
      noise_share: 0.65
      noise_decibels: [3, 22]
      noise_slopes: [-0.25, 0.75]  # hiss hides more of the speech than rumble does
      telephone_share: 0.3
    decode: {enabled: false, lm_weight: 8.5}  # chosen on its held-out speakers
