# Like pnorm, with tanh units.
defaults: [pnorm, _self_]
network: {kind: tanh, width: 400}
