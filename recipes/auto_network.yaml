# What `asrkit train --network` runs: the recipe auto, and a network trained by lattice-free MMI.
defaults:
  - auto
  - stage@stages.chain: chain
  - _self_

stages:
  chain:
    source: ${auto:mono}  # the last GMM that there is speech enough for
    tree: {leaves: "${auto:1200}"}
    network: {width: "${auto:640}"}
    decode: {lm_weight: "${auto:10}"}
