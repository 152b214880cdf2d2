"""The Simple Water Isotope Model of Markle & Steig (2022), Clim. Past 18, 1321–1368.

Temperatures are in °C, pressures in kPa, mixing ratios in kg/kg and humidities are fractions.
Isotope ratios R are relative to VSMOW. Equation and section numbers are the paper's.
"""
