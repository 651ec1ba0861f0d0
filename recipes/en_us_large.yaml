# How the ready model en-us-large is trained. `make en-us-large` gives it its lexicon, and children's
# speech as more_corpora: see docs/english.md.
defaults: [en_us, _self_]

until: encoder

search: {word_penalty: 2}  # chosen on the held-out speakers

stages:
  encoder:
    pretrained: {name: openai/whisper-small}
    augment: {copies: 0.4}
    decode: {enabled: false}
