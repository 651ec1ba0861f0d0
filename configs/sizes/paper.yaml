# @package _global_
# For a GPU: the networks' sizes in Cosi et al.'s paper and in the Kaldi recipes that it follows.
stages:
  dnn:
    iterations: 20
    network: {layers: 6, width: 1024}
    batch: {stride: 1}
  dnn_smbr:
    iterations: 6
  pnorm:
    iterations: 12
    network: {layers: 5, width: 500, group: 10, subclasses: 15000}
    batch: {stride: 1}
  chain:  # those of Kaldi's chain model 1k for mini-LibriSpeech
    iterations: 80
    tree: {leaves: 2400}
    network: {layers: 12, width: 768}
    batch: {chunks: 64}
    augment: {copies: 8}
