# A p-norm network, grown layer by layer by natural-gradient SGD. See docs/networks.md.
defaults: [network_schema, _self_]
iterations: 6
grow: true
network: {kind: pnorm, layers: 3, width: 200, context: 4, subclasses: 3000}
batch: {frames: 512, chunk_frames: 1}
optimizer: {name: natural_gradient, learning_rate: 10, max_change: 2}
schedule: {kind: exponential, final_share: 0.1, average_last: 0.15}
loop: {average_every: 50, checkpoint_steps: 500}
