"""Source, condensation and surface temperature from δ¹⁸O and δD (Markle & Steig 2022)."""

from jobs.studies.isotopes.study import Isotopes

STUDY = Isotopes
