# Lattice-free MMI after the tiny recipe, and from a flat start.
defaults:
  - tiny
  - stage@stages.chain: chain
  - stage@stages.flat: chain
  - _self_

stages:
  mono: {decode: {enabled: false}}
  tri1: {decode: {enabled: false}}
  tri2: {decode: {enabled: false}}
  chain:
    <<: &small
      iterations: 2
      tree: {leaves: 60}
      network: {mel_bins: 20, layers: 2, width: 48, bottleneck: 16, output_bottleneck: 24}
      augment: {copies: 1}
      optimizer: {learning_rate: 0.03}
      loop: {checkpoint_steps: 20, precision: float32}
    source: tri3
    batch: {chunks: 8, chunk_frames: 90, least_steps: 60, mask_frames: 4, mask_features: 2}
  flat:
    <<: *small
    on_request: true
    batch: {chunks: 4, least_steps: 100, mask_frames: 0, mask_features: 0}
