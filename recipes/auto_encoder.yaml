# What `asrkit train --encoder` runs: the recipe auto, and a head on a pretrained encoder.
defaults:
  - auto
  - stage@stages.encoder: encoder
  - _self_

stages:
  encoder:
    source: ${auto:mono}  # the last GMM that there is speech enough for
    augment: {copies: "${auto:0}"}
    decode: {lm_weight: "${auto:7}"}
