"""Running sequential Monte Carlo: each population is stored as one chain of the run."""
