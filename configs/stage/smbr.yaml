# The source stage's network, trained further by sMBR. See docs/networks.md.
defaults: [network_sequence_schema, _self_]
iterations: 2
criterion: {name: smbr, acoustic_scale: 0.1}  # a network's scores span less than a GMM's
lattices:
  acoustic_scale: 0.1
  beam: 12
  at_iterations: [2]
optimizer: {name: adamw, learning_rate: 0.00005}
schedule: {kind: exponential, final_share: 1, average_last: 0.2}
