# Submit to this machine through submitit, as a rehearsal for Slurm.
kind: local
