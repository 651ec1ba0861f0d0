# Every global transform and every kind of adaptation, side by side, on top of a recipe that has
# tri1, tri2 and tri3. See docs/adaptation.md.
defaults:
  - stage@stages.hlda: hlda
  # tri2's own model, adapted in decoding only.
  - stage@stages.vtln: adapt
  - stage@stages.fast_vtln: adapt
  - stage@stages.linear_vtln: adapt
  - stage@stages.exponential: adapt
  - stage@stages.fmllr: adapt
  - stage@stages.projecting: adapt
  - stage@stages.mllr: adapt
  - stage@stages.class_fmllr: adapt
  # Trained on adapted features. tri3 is that for fMLLR.
  - stage@stages.sat_vtln: vtln
  - stage@stages.sat_fast_vtln: vtln
  - stage@stages.sat_linear_vtln: vtln
  - stage@stages.sat_exponential: vtln
  - stage@stages.sat_mllr: adapt
  - stage@stages.sat_class_fmllr: adapt
  - _self_

stages:
  mono:
    decode: {enabled: false}
  tri3:
    pronunciations: {estimate: false}  # so that all stages have one lexicon
  tri3_mmi: null
  sgmm: null
  sgmm_mmi: null
  dnn: null
  pnorm: null
  hlda:
    <<: &sized
      tree: {leaves: "${stages.tri2.tree.leaves}"}
      mixtures: {gaussians: "${stages.tri2.mixtures.gaussians}"}
    source: tri1
    front_end: {splice_frames: "${stages.tri2.front_end.splice_frames}"}

  vtln: {source: tri2, vtln: {method: search}}
  fast_vtln: {source: tri2, vtln: {method: classifier}}
  linear_vtln: {source: tri2, vtln: {method: linear}}
  exponential: {source: tri2, vtln: {method: exponential}}
  fmllr: {source: tri2, fmllr: {enabled: true}}
  projecting: {source: tri2, fmllr: {enabled: true, form: projecting}}
  mllr: {source: tri2, regression: {method: mllr}}
  class_fmllr: {source: tri2, regression: {method: fmllr}}

  sat_vtln: {<<: *sized, source: tri2, vtln: {method: search}}
  sat_fast_vtln: {<<: *sized, source: tri2, vtln: {method: classifier}}
  sat_linear_vtln: {<<: *sized, source: tri2, vtln: {method: linear}}
  sat_exponential: {<<: *sized, source: tri2, vtln: {method: exponential}}
  sat_mllr: {source: tri3, regression: {method: mllr}}
  sat_class_fmllr: {source: tri3, regression: {method: fmllr}}
