# Odd topologies and a global root, on the tiny recipe's first two stages.
defaults: [tiny, _self_]

until: tri1
hmm:
  topologies:
    speech:
      phones: [<speech>]
      states:
        0: {to: {1: 0.8, 2: 0.2}}
        1: {pdf_class: 0, to: {1: 0.6, 2: 0.4}}
        2: {pdf_class: 1, to: {2: 0.6, 3: 0.4}}
        3: {to: {4: 0.8, 5: 0.2}}
        4: {pdf_class: 2, to: {4: 0.6, 5: 0.4}}
    pause:
      phones: [<silence>]
      fixed: true
      states:
        0: {pdf_class: 0, to: {0: 0.7, 1: 0.3}}
        1: {pdf_class: 1, to: {1: 0.7, 2: 0.3}}
        2: {pdf_class: 0, to: {0: 0.3, 2: 0.4, 3: 0.3}}
stages:
  mono:
    decode: {enabled: false}
  tri1:
    tree: {roots: global, width: 4, centre: 1}
