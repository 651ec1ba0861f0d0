# Your own corpus, at corpus.root, in any form that asrkit reads: see docs/corpora.md.
name: corpus
importer: auto
held_out_share: 0.1
