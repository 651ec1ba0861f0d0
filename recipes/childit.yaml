# Phone recognition in Italian, after Cosi et al., for a corpus whose transcripts are words. Without
# lexicon=FILE, letters stand for phones. ${auto:x} is chosen from the corpus, as in auto.yaml.
# See docs/papers.md#phone-recognition.
defaults:
  - phone_stages
  - corpus: childit
  - _self_
  - sizes: two_cores

corpus:
  held_out_share: ${auto:0.1}

features:
  sample_rate: ${auto:16000}

lang:
  normalize: true
  graphemes: ${auto:false}
  pronounce_missing: true
  unknown_word: <unk>
  unknown_phone: SPN

phones:
  aligned_by: tri3

stages:
  mono:
    mixtures:
      gaussians: ${auto:1000}
  tri1: &sized
    tree:
      leaves: ${auto:2500}
    mixtures:
      gaussians: ${auto:15000}
  tri2:
    <<: *sized
    front_end:
      lda_dimension: ${auto:24}
  tri3: *sized
