# A time-delay network with ReLU and batch normalization. See docs/networks.md.
defaults: [network_schema, _self_]
iterations: 8
network: {kind: tdnn, layers: 6, width: 256, dropout: 0.15}
augment:
  speeds: [0.9, 1.1]
batch: {mask_frames: 8, mask_features: 4}
optimizer: {name: adamw, learning_rate: 0.003, weight_decay: 0.2}
