# LibriSpeech: 960 hours of read English (OpenSLR 12), with its lexicon and LMs (OpenSLR 11).
name: librispeech
importer: librispeech
mirrors:
  - https://www.openslr.org/resources
  - https://openslr.elda.org/resources
archives:
  - 12/dev-clean.tar.gz
  - 12/dev-other.tar.gz
  - 12/test-clean.tar.gz
  - 12/test-other.tar.gz
  - 12/train-clean-100.tar.gz
  - 12/train-clean-360.tar.gz
  - 12/train-other-500.tar.gz
inputs:
  lexicon: 11/librispeech-lexicon.txt
  lm: 11/3-gram.pruned.3e-7.arpa.gz
  rescore_lm: 11/3-gram.arpa.gz
checksums:
  11/3-gram.arpa.gz: 74cbb837e582378c26c602e1c8cbcb9c
  11/3-gram.pruned.3e-7.arpa.gz: 8f67ec741827742eee05799ab7605b50
  12/dev-clean.tar.gz: 76f87d090650617fca0cac8f88b9416e0ebf80350acb97b343a85fa903728ab3
  12/dev-other.tar.gz: 12661c48e8c3fe1de2c1caa4c3e135193bfb1811584f11f569dd12645aa84365
  12/test-clean.tar.gz: 39fde525e59672dc6d1551919b1478f724438a95aa55f874b576be21967e6c23
  12/test-other.tar.gz: d09c181bba5cf717b3dee7d4d592af11a3ee3a09e08ae025c5506f6ebe961c29
  12/train-clean-100.tar.gz: d4ddd1d5a6ab303066f14971d768ee43278a5f2a0aa43dc716b0e64ecbbbf6e2
  12/train-clean-360.tar.gz: 146a56496217e96c14334a160df97fffedd6e0a04e66b9c5af0d40be3c792ecf
  12/train-other-500.tar.gz: ddb22f27f96ec163645d53215559df6aa36515f26e01dd70798188350adcb6d2
  31/dev-clean-2.tar.gz: 6d7ab67ac6a1d2c993d050e16d61080d
  31/train-clean-5.tar.gz: 5df7d4e78065366204ca6845bb08f490
