"""Neural networks as acoustic models: their layers, their batches and their optimizers."""
