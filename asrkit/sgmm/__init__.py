"""The subspace GMM, its statistics, its updates and its adaptation.

Povey et al., "The subspace Gaussian mixture model: a structured model for speech recognition",
2011; and for speaker-dependent weights, "A symmetrization of the subspace Gaussian mixture model".

In shapes, I counts shared Gaussians, K those selected for a frame and J sub-states.
D, S and T are the dimensions of features, sub-state vectors and speaker vectors.
"""
