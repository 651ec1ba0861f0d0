# mini-LibriSpeech with a stage for each kind of transform and adaptation.
defaults: [mini_librispeech, adaptation_stages, _self_]
