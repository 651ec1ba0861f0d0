# Stacked RBMs, and then a sigmoid network by plain SGD. See docs/networks.md.
defaults: [network_schema, _self_]
iterations: 8
network: {kind: sigmoid, layers: 3, width: 512, context: 5}
pretrain: {iterations: 1}
batch: {frames: 256, chunk_frames: 1}
optimizer: {name: sgd, learning_rate: 2.0}
schedule: {kind: halving}
loop: {checkpoint_steps: 1000}
