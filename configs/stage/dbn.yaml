# Stacked RBMs, and then a sigmoid network. See docs/networks.md.
defaults: [network_schema, _self_]
iterations: 10
network: {kind: sigmoid, layers: 3, width: 512, context: 5}
pretrain: {iterations: 1}
augment:
  speeds: [0.9, 1.1]
batch: {frames: 512, chunk_frames: 1, stride: 9}
optimizer: {name: adamw, learning_rate: 0.002, weight_decay: 0.02}  # plain SGD needs far more passes
schedule: {kind: halving}
loop: {checkpoint_steps: 1000}
