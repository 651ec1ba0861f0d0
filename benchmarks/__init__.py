"""asrkit beside ports of Kaldi: the same work on the same data, timed and compared."""
