# What every recipe starts from.
defaults:
  - run_schema
  - features: mfcc
  - launcher: inline
  - _self_
