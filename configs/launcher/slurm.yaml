# Submit to Slurm, with one rank for each GPU of a node unless ranks_per_node is set.
kind: slurm
