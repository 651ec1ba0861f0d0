# What every recipe starts from.
defaults:
  - run_schema
  - features: mfcc
  - _self_
