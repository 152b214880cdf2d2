"""The search of the prior for the modes of a posterior, which all of a run's chains share."""
