# Natural gradient beside plain SGD, on AN4. Run it on one rank and on two: see docs/networks.md.
defaults:
  - an4
  - stage@stages.natural: tanh
  - stage@stages.plain: tanh
  - _self_

decode: {sets: []}

stages:
  tri3_mmi: null
  sgmm: null
  sgmm_mmi: null
  dnn: null
  pnorm: null
  natural:
    <<: &small
      source: tri3
      iterations: 6
      held_out_share: 0.1
      network: {layers: 2, width: 300, subclasses: 0}
      loop: {average_every: 10}
    optimizer: {name: natural_gradient, learning_rate: 2.5}
  plain:
    <<: *small
    optimizer: {name: sgd, learning_rate: 2.5}
