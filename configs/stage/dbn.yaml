# Stacked RBMs, and then a sigmoid network. See docs/networks.md.
defaults: [network_schema, _self_]
iterations: 12
network: {kind: sigmoid, layers: 3, width: 512, context: 5, dropout: 0}
pretrain: {iterations: 1}
augment:
  speeds: [0.9, 1.1]
batch: {frames: 1024, chunk_frames: 1, stride: 9}
# Plain SGD with halving needs far more passes.
optimizer: {name: adamw, learning_rate: 0.004, weight_decay: 0.05}
loop: {checkpoint_steps: 500}
