# What every recipe starts from.
defaults:
  - run_schema
  - features: mfcc
  - hmm: standard
  - launcher: inline
  - _self_
