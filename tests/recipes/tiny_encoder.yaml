# A head on a frozen encoder and on a tuned one, each trained further by sMBR, after the tiny recipe.
defaults:
  - tiny
  - stage@stages.tuned: encoder
  - stage@stages.tuned_smbr: smbr
  - stage@stages.frozen: encoder
  - stage@stages.frozen_smbr: smbr
  - _self_

stages:
  mono: {decode: {enabled: false}}
  tri1: {decode: {enabled: false}}
  tri2: {decode: {enabled: false}}
  tuned:
    <<: &head
      source: tri3
      iterations: 2
      head: {width: 48, blocks: 1, bottleneck: 24, dropout: 0.15}
      batch: {frames: 800, chunk_frames: 80, least_steps: 50}
      augment: {copies: 0.5}
      align: {at_iterations: [2]}
      optimizer: {learning_rate: 0.02, weight_decay: 0.1}
      loop: &loop {checkpoint_steps: 20, precision: float32}
    pretrained: {name: "${stages.frozen.pretrained.name}", tuned_layers: 1}
  tuned_smbr:
    <<: &smbr
      iterations: 1
      lattices: {at_iterations: []}
      optimizer: {learning_rate: 0.0005}
      loop: *loop
    source: tuned
  frozen:
    <<: *head
    pretrained: {tuned_layers: 0}
  frozen_smbr:
    <<: *smbr
    source: frozen
