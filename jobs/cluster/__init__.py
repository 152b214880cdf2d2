"""Running under SLURM: what `submit` asks for, and what the scripts in `slurm/` then do."""
