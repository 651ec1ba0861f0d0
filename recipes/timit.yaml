# Phone recognition on TIMIT: 48 phones are trained and decoded, and 39 are scored, of which silence
# is one (Lee and Hon, 1989). The GMMs have the sizes that Kaldi gives them. See docs/papers.md#phone-recognition.
defaults:
  - phone_stages
  - corpus: timit
  - _self_
  - sizes: two_cores

lang:
  silence_phones: [sil]

phones:
  score_silence: true
  fold: {ao: aa, ax: ah, ix: ih, el: l, en: "n", zh: sh, cl: sil, vcl: sil, epi: sil}

stages:
  tri1: &sized
    tree: {leaves: 2500}
    mixtures: {gaussians: 15000}
  tri2: *sized
  tri3: *sized
