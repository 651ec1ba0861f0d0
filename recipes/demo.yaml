# A small recogniser for the corpus that `python -m asrkit.data.synthetic DIR` makes.
defaults:
  - base
  - stage@stages.mono: mono
  - stage@stages.tri1: deltas
  - _self_

corpus:
  name: synthetic speech (its error rates say nothing about real speech)

stages:
  mono:
    mixtures: {gaussians: 400}
  tri1:
    source: mono
    tree: {leaves: 200}
    mixtures: {gaussians: 1000}
