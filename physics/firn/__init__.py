"""Densification, gas and diffusion in steady firn (Kahle et al. 2021) and in transient firn.

Temperature is in °C, accumulation in m of ice a year, density in kg/m³, pressure in atm, lengths
in m and times in years. Arguments broadcast against one another.
"""
