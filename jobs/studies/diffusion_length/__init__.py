"""Diffusion length along a core, from the spectra of its isotopes (Kahle et al. 2021)."""

from jobs.studies.diffusion_length.study import DiffusionLength

STUDY = DiffusionLength
