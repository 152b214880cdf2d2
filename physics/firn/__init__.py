"""Steady, isothermal firn, and what it leaves in an ice core (Kahle et al. 2021).

Temperature is in °C, accumulation in m of ice a year, density in kg/m³, pressure in atm, lengths
in m and times in years. Arguments broadcast against one another.
"""
