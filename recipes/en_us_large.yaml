# How the ready model en-us-large is trained. `make en-us-large` gives it its lexicon, and children's
# speech as more_corpora: see docs/english.md.
defaults: [en_us, _self_]

until: encoder

search: {word_penalty: 2}  # this and the LM weight were chosen on the held-out speakers

stages:
  encoder:
    pretrained: {name: openai/whisper-small}
    iterations: 4
    optimizer: {name: muon, learning_rate: 0.004, weight_decay: 0.15}
    held_out_share: 0.03
    head: {dropout: 0.2}  # the copies do some of its work
    augment: {copies: 0.4}
    align: {at_iterations: [2, 3]}  # tri3 aligns children badly
    decode: {enabled: false, lm_weight: 9}
