"""What runs on the login node: planning SLURM jobs, queueing them and waiting for them."""
