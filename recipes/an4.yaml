defaults:
  - base
  - corpus: an4
  - stage@stages.mono: mono
  - stage@stages.tri1: deltas
  - stage@stages.tri2: lda_mllt
  - stage@stages.tri3: sat
  - _self_

search:
  beam: 20
  lattice_beam: 8

stages:
  tri1:
    source: mono
    tree: {leaves: 1800}
    mixtures: {gaussians: 9000}
  tri2:
    source: tri1
    tree: {leaves: 1800}
    mixtures: {gaussians: 9000}
  tri3:
    source: tri2
    tree: {leaves: 1800}
    mixtures: {gaussians: 9000}
