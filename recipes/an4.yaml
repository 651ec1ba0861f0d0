# AN4 has 42 minutes of training speech, so its models are small. The sizes and weights were chosen
# on held-out training speakers: see docs/results.md.
defaults:
  - base
  - corpus: an4
  - stage@stages.mono: mono
  - stage@stages.tri1: deltas
  - stage@stages.tri2: lda_mllt
  - stage@stages.tri3: sat
  - stage@stages.tri3_mmi: mmi
  - stage@stages.sgmm: sgmm
  - stage@stages.sgmm_mmi: mmi
  - stage@stages.dnn: tdnn
  - stage@stages.dnn_smbr: smbr
  - stage@stages.pnorm: pnorm
  - stage@stages.combine: combine
  - stage@stages.chain: chain
  - stage@stages.flat_chain: chain
  - _self_
  - sizes: two_cores

search:
  lm_weight: 15
  beam: 16

stages:
  mono:
    decode: {lm_weight: 9}
  tri1:
    source: mono
    tree: {leaves: 300}
    mixtures: {gaussians: 3000}
  tri2:
    source: tri1
    tree: {leaves: 300}
    mixtures: {gaussians: 3000}
  tri3:
    source: tri2
    tree: {leaves: 300}
    mixtures: {gaussians: 3000}
  tri3_mmi:
    source: tri3
  sgmm:
    source: tri3
    ubm: {gaussians: 100}
    tree: {leaves: 500}
    substates: {count: 800}
  sgmm_mmi:
    source: sgmm
  dnn:
    source: tri3
    iterations: 6
    network: {width: 192, dropout: 0.2}
    decode: {lm_weight: 8}
  dnn_smbr:
    source: dnn
    decode: {lm_weight: 9}
  pnorm:
    source: tri3
    network: {subclasses: 600}
    decode: {lm_weight: 8}
  combine:
    sources: [dnn_smbr, sgmm_mmi]
  chain: &chain
    on_request: true
    source: tri3
    iterations: 20
    batch: {chunks: 16}
    tree: {leaves: 300}
    network: {layers: 8, width: 256, bottleneck: 64, output_bottleneck: 128}
  flat_chain:
    <<: *chain
    source: null
