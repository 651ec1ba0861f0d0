# Stacked RBMs, and then a sigmoid network. See docs/networks.md.
defaults: [network_schema, _self_]
iterations: 7
network: {kind: sigmoid, layers: 3, width: 512, context: 5}
pretrain: {iterations: 1}
augment:
  speeds: [0.9, 1.1]
batch: {frames: 512, chunk_frames: 1, stride: 9}
# Plain SGD, and AdamW too, need far more passes to beat the GMM.
optimizer: {name: natural_gradient, learning_rate: 10, max_change: 2}
schedule: {kind: halving}
loop: {checkpoint_steps: 1000}
