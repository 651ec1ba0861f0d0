# A small head on a pretrained encoder. See docs/encoders.md.
defaults: [encoder_schema, _self_]
iterations: 6
align: {at_iterations: [4]}
optimizer: {name: adamw, learning_rate: 0.002, weight_decay: 0.1}
