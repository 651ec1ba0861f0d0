# AN4 with a stage for each kind of transform and adaptation.
defaults: [an4, adaptation_stages, _self_]
