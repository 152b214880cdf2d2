"""Accumulation history from counted annual layers (Kaspari et al. 2008)."""

from jobs.studies.layers.study import Layers

STUDY = Layers
