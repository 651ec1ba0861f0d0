# A small head on a pretrained encoder. See docs/encoders.md.
defaults: [encoder_schema, _self_]
iterations: 5
align: {at_iterations: [3]}
optimizer: {name: adamw, learning_rate: 0.003, weight_decay: 0.3}
