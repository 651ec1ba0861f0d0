# An open class of names at 70,000 words. `python -m benchmarks.name_lists` writes its two lists
# into the current folder: see docs/results.md.
defaults:
  - mini_librispeech
  - stage@stages.baseline: words
  - stage@stages.classes: words
  - stage@stages.unknown: words
  - _self_

stages:
  mono: {decode: {enabled: false}}
  tri1: {decode: {enabled: false}}
  tri2: {decode: {enabled: false}}
  tri3_mmi: null
  sgmm: null
  sgmm_mmi: null
  dnn_smbr: null
  pnorm: null
  baseline:
    source: dnn
    held_out: {NAME: unknown_names.txt}
  classes:
    source: ${..baseline.source}
    held_out: {NAME: "${...baseline.held_out.NAME}"}
    classes: {NAME: known_names.txt}
  unknown:
    source: ${..baseline.source}
    held_out: {NAME: "${...baseline.held_out.NAME}"}
    classes: {NAME: "${...classes.classes.NAME}"}
    unknown: {NAME: 0.5}
