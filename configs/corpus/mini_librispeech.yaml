# Five hours of LibriSpeech to train on and two to decode (OpenSLR 31).
defaults:
  - librispeech
  - _self_

name: mini_librispeech
archives:
  - 31/train-clean-5.tar.gz
  - 31/dev-clean-2.tar.gz
