# A factorised TDNN, trained by lattice-free MMI. See docs/chain.md.
defaults: [chain_schema, _self_]
iterations: 48
held_out_share: 0.03
tree: {width: 2, leaves: 1200, share_states: false}
augment: {copies: 6, clip_share: 0.2}
optimizer: {name: muon, learning_rate: 0.006, weight_decay: 0.15}
decode: {lm_weight: 10}
