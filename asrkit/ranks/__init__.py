"""Several processes working on one run, on `torch.distributed`."""
