# Word classes on AN4: a trigram of the transcripts, the same with closed classes, and then with
# unknown words too. The lists are the months, the numbers and the letters that AN4's lexicon has.
defaults:
  - an4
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
  dnn: null
  pnorm: null
  baseline: &baseline
    source: tri3
    estimate: true
  classes: &classes
    <<: *baseline
    classes:
      MONTH: [January, February, March, April, May, June, July, August, September, October,
              November, December]
      DIGIT: [zero, oh, one, two, three, four, five, six, seven, eight, nine]
      TEEN: [ten, eleven, twelve, thirteen, fourteen, fifteen, sixteen, seventeen, eighteen, nineteen]
      TENS: [twenty, thirty, forty, fifty, sixty, seventy, eighty, ninety]
      LETTER: [A, B, C, D, E, F, G, H, I, J, K, L, M, "N", O, P, Q, R, S, T, U, V, W, X, "Y", Z]
  unknown:
    <<: *classes
    unknown_share: 0.01
