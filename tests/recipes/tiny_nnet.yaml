# Every kind of network, sequence training and a combination, on top of the tiny recipe.
defaults:
  - tiny
  - stage@stages.delays: tdnn
  - stage@stages.delays_smbr: smbr
  - stage@stages.beliefs: dbn
  - stage@stages.norms: pnorm
  - stage@stages.both: combine
  - _self_

stages:
  mono: {decode: {enabled: false}}
  tri1: {decode: {enabled: false}}
  tri2: {decode: {enabled: false}}
  delays:
    source: tri3
    iterations: 3
    network: {layers: 2, width: 48}
    augment: {speeds: [1.1]}
    batch: {frames: 256, chunk_frames: 8}
    optimizer: {learning_rate: 0.02}
    align: {at_iterations: [2]}
    loop: &loop {checkpoint_steps: 7, precision: float32}
  delays_smbr:
    source: delays
    batch_frames: 400
    optimizer: {learning_rate: 0.0005}
    loop: *loop
  beliefs:
    source: tri2
    iterations: 5
    network: {layers: 2, width: 64, context: 2}
    augment: {speeds: []}
    batch: {frames: 64, stride: 1}
    optimizer: {name: sgd, learning_rate: 2, weight_decay: 0}
    schedule: {kind: halving}
    loop: {checkpoint_steps: 40, precision: float32}
  norms:
    source: tri3
    iterations: 5
    network: {layers: 2, width: 32, group: 3, subclasses: 90, input: base}
    batch: {frames: 128}
    loop: {<<: *loop, average_every: 3}
  both:
    sources: [delays_smbr, tri3]
