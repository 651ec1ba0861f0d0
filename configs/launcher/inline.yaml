# Run in this process, or in the ranks that torchrun started.
kind: inline
