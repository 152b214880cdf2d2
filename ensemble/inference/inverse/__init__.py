"""One Bayesian inverse problem for every study. Start at `problem`."""
