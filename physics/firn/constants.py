"""The constants of the firn equations, with the values that Kahle et al. (2021) use."""

from physics.arrays import Array

Values = Array | float

ICE_DENSITY = 917.0
"""kg/m³"""
GAS_CONSTANT = 8.314
"""J/(mol K)"""
MELTING_POINT = 273.15
"""K"""
SECONDS_A_YEAR = 31_557_600.0
SEALING_DENSITY = ICE_DENSITY / 1.3**0.5
"""kg/m³. The inverse tortuosity 1 − 1.3 (ρ/ρ_i)² is zero here, and vapour diffusion ends."""
