# What `asrkit train --encoder` runs: the recipe auto, and a head on a pretrained encoder.
defaults:
  - auto
  - stage@stages.encoder: encoder
  - _self_

stages:
  encoder:
    source: ${auto:tri3}
    decode: {lm_weight: "${auto:7}"}
