"""What runs inside a SLURM job, started by the scripts in `slurm/`."""
