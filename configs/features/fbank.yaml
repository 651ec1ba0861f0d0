kind: fbank
mel_bins: 40
