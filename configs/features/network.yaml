# MFCCs, the broad shape of the PLP spectrum, and voicing, for LDA to combine.
# docs/front-end.md lists the kinds of node.
kind: network
nodes:
  mfcc: {kind: mfcc}
  plp: {kind: plp}
  envelope: {kind: select, input: plp, keep: [1-4]}
  voicing: {kind: voicing}
  all: {kind: join, input: [mfcc, envelope, voicing]}
