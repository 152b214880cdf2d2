"""The variables of a `densification` result."""

from firnfleet.ensemble.model.variables import Variable
from firnfleet.physics.firn.diffusion import Isotope

DIFFUSION_LENGTHS: dict[str, Isotope] = {"sigma18": "d18O", "sigma17": "d17O", "sigmaD": "dD"}

VARIABLES = {
    "lock_in_depth": Variable("m", "Lock-in depth"),
    "delta_age": Variable("yr", "Δage"),
    "d15N": Variable("‰", "δ15N at lock-in"),
} | {
    name: Variable("m", f"Diffusion length of δ{isotope[1:]}, as ice")
    for name, isotope in DIFFUSION_LENGTHS.items()
}
