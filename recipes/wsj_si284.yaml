# The Wall Street Journal's SI-284: 81 hours, with the systems of wsj at larger sizes. It needs
# lexicon=FILE, such as CMUdict. Nothing is tuned: see docs/papers.md.
defaults:
  - wsj
  - _self_

corpus:
  name: wsj_si284
  importer: wsj_si284

stages:
  tri1:
    tree: {leaves: 4200}
    mixtures: {gaussians: 40000}
  sgmm:
    tree: {leaves: 9000}
    substates: {count: 30000}
