"""Running under SLURM. `submit/` runs on the login node, and `batch/` inside a job."""
