# SGMMs on speaker-independent features, and the other criteria, on AN4. See docs/hmms.md.
defaults:
  - an4
  - stage@stages.plain: sgmm
  - stage@stages.vectors: sgmm
  - stage@stages.vectors_fmllr: sgmm
  - stage@stages.grown: sgmm
  - stage@stages.tri2_mmi: mmi
  - stage@stages.tri2_mpe: mmi
  - stage@stages.tri2_smbr: mmi
  - _self_

corpus: {held_out_speakers: 18}

stages:
  mono: {decode: {enabled: false}}
  tri1: {decode: {enabled: false}}
  tri3: null
  tri3_mmi: null
  sgmm: null
  sgmm_mmi: null
  dnn: null
  pnorm: null
  plain:
    <<: &sized
      source: tri2
      ubm: {gaussians: 100}
      tree: {leaves: 500}
      substates: {count: 800}
    speaker_vectors: {dimension: 0}
  vectors: *sized
  vectors_fmllr: {source: vectors, iterations: 0, fmllr: {enabled: true}}
  grown: {<<: *sized, subspace: {dimension: 50}}
  tri2_mmi: {source: tri2}
  tri2_mpe: {source: tri2, criterion: {name: mpe}}
  tri2_smbr: {source: tri2, criterion: {name: smbr}}
