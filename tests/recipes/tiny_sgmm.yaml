# SGMMs and discriminative training, on top of the tiny recipe.
defaults:
  - tiny
  - stage@stages.gmm_mmi: mmi
  - stage@stages.gmm_mpe: mmi
  - stage@stages.subspace: sgmm
  - stage@stages.subspace_mmi: mmi
  - stage@stages.independent: sgmm
  - stage@stages.transformed: sgmm
  - stage@stages.subspace_smbr: mmi
  - _self_

stages:
  mono: {decode: {enabled: false}}
  tri1: {decode: {enabled: false}}
  tri2: {decode: {enabled: false}}
  tri3: {decode: {enabled: false}}
  gmm_mmi:
    <<: &discriminative
      iterations: 2
    source: tri3
    decode: {iterations: [1]}
  gmm_mpe:
    <<: *discriminative
    source: tri3
    criterion: {name: mpe}
    update: {covariances: false, weights: false}
  subspace:
    <<: &small
      iterations: 5
      ubm: {gaussians: 12, iterations: 2, selected: 5}
      tree: {leaves: 80, min_gain: 20, min_frames: 20}
      substates: {count: 100, at_iterations: [3, 4]}
      subspace: {dimension: 19, at_iterations: [3]}
      speaker_vectors: {dimension: 3, at_iterations: [2, 4]}
      align: {at_iterations: [3]}
    source: tri3
  subspace_mmi:
    <<: *discriminative
    source: subspace
  independent:
    <<: *small
    source: tri2
  transformed:
    source: independent
    iterations: 0
    fmllr: {enabled: true, min_frames: 300}
  subspace_smbr:
    <<: *discriminative
    source: transformed
    criterion: {name: smbr}
    update: {covariances: false, weights: false}
