# Earlier stages' lattices, joined and decoded by minimum Bayes risk. See docs/networks.md.
defaults: [combine_schema, _self_]
