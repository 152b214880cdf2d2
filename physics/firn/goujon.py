"""The densification law of Goujon et al. (2003), for steady, isothermal firn.

The load Π grows in proportion to age, and each stage has dD/dt = f(D) Πⁿ for the relative density
D. Age is therefore a quadrature over D, and no differential equation need be stepped. The law's
third stage starts at D = 0.9, which lies below lock-in wherever it is warmer than −77 °C.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from physics.arrays import Array
from physics.firn.constants import (
    GAS_CONSTANT,
    ICE_DENSITY,
    MELTING_POINT,
    SEALING_DENSITY,
    SECONDS_A_YEAR,
    Values,
)
from physics.firn.densification import Column, lock_in_density


def _quadrature(count: int) -> tuple[Array, Array, Array]:
    """Return nodes on (0, 1), their weights, and the matrix that integrates up to each node.

    The nodes are the squares of Gauss's, since age rises as a root at the top of each stage.
    """
    nodes, weights = legendre.leggauss(count)
    primitives = legendre.legval(nodes, legendre.legint(np.eye(count), lbnd=-1))
    running = np.linalg.solve(legendre.legvander(nodes, count - 1).T, primitives)
    stretch = (nodes + 1) / 2
    return stretch**2, weights * stretch, running * stretch[:, None]


_NODES, _WEIGHTS, _RUNNING = _quadrature(16)


def goujon(temperature: Values, accumulation: Values, surface_density: Values) -> Column:
    """Return the column for grains that first slide and then creep."""
    celsius, ice, surface = (
        np.asarray(values, float)[..., None]
        for values in np.broadcast_arrays(temperature, accumulation, surface_density)
    )
    firn = _Firn(celsius, ice, surface)
    mass = ICE_DENSITY * ice
    lock_in = lock_in_density(celsius)
    age, depth = firn.integrate(lambda density: -mass / density**2, lock_in)
    _, exposure = firn.integrate(_exposure_rate_slope, SEALING_DENSITY)
    return Column((mass * age / lock_in + depth)[..., 0], age[..., 0], exposure[..., 0])


class _Firn:
    """Age against density. Every array has a last axis, for the nodes of the quadrature."""

    def __init__(self, temperature: Array, accumulation: Array, surface_density: Array) -> None:
        kelvin = temperature + MELTING_POINT
        self.solid = 916.5 * (1 - 1.53e-4 * temperature)
        self.packed = np.minimum(0.00226 * kelvin + 0.03, 0.59)
        self.surface = surface_density / self.solid
        self.switch = np.maximum(self.packed + 0.009, self.surface)
        loading = 9.8 * ICE_DENSITY * accumulation / 1e5  # bar a year
        self.creep = 7.89 * SECONDS_A_YEAR * np.exp(-60000 / GAS_CONSTANT / kelvin) * loading**3

    def integrate(self, slope: Callable[[Array], Array], end: Values) -> tuple[Array, Array]:
        """Return the age t at density `end`, and −∫ t w′(ρ) dρ for `slope` = w′.

        By parts, ∫ w dt is the second plus w t at `end`.
        """
        sliding, switch_age, sliding_age = self._slide()
        span = end / self.solid - self.switch
        creeping = self.switch + span * _NODES
        growth = 4 * span / (self.creep * _creep_rate(creeping, self.packed))  # of t⁴
        creeping_age = np.maximum(switch_age**4 + growth @ _RUNNING, 0) ** 0.25
        by_parts = (self.switch - self.surface) * sliding_age * slope(sliding * self.solid)
        by_parts += span * creeping_age * slope(creeping * self.solid)
        age = (switch_age**4 + (growth @ _WEIGHTS)[..., None]) ** 0.25
        return age, -self.solid * (by_parts @ _WEIGHTS)[..., None]

    def _slide(self) -> tuple[Array, Array, Array]:
        """Return the nodes of the first stage, the age at its end, and the age at each node.

        Here dD/dt = γ Π (1 − 5D/3)/D², with the γ that makes the rate continuous at the switch.
        """
        nodes = self.surface + (self.switch - self.surface) * _NODES
        top = _sliding_integral(self.surface)
        whole = _sliding_integral(self.switch) - top
        mobility = np.abs(1 - 5 * self.switch / 3) / self.switch**2
        rate = self.creep * _creep_rate(self.switch, self.packed)
        switch_age = (2 * whole * mobility / rate) ** 0.25
        share = np.abs(_sliding_integral(nodes) - top) / np.maximum(whole, np.finfo(float).tiny)
        return nodes, switch_age, switch_age * np.sqrt(np.minimum(share, 1))


def _sliding_integral(relative: Array) -> Array:
    """Return ∫ D²/(1 − 5D/3) dD."""
    return -0.3 * relative**2 - 0.36 * relative - 0.216 * np.log(np.abs(0.6 - relative))


def _creep_rate(relative: Array, packed: Array) -> Array:
    """Return dD/dt over C Π³: 5.3 (D² D₀)^⅓ (a/π)^½ [4π/(3 a Z D)]³, after Arzt (1982).

    A grain of radius l has Z contacts of area a; `packed` is D₀, where the grains first jam.
    """
    jammed = ((110.2 * packed - 148.594) * packed + 87.6166) * packed - 17
    radius = np.cbrt(relative / packed)
    growth = radius - 1
    contacts = jammed + 15.5 * growth
    displaced = growth**2 * (4 * jammed * (2 * radius + 1) + 15.5 * growth * (3 * radius + 1))
    free = 12 * radius * (4 * radius - 2 * jammed * growth - 15.5 * growth**2)
    swollen = radius + displaced / free
    overlap = 3 * jammed * (swollen**2 - 1) + 15.5 * (swollen**2 * (2 * swollen - 3) + 1)
    area = np.pi * overlap / (3 * contacts * radius**2)
    stress = 4 * np.pi / (3 * area * contacts * relative)
    return 5.3 * packed * radius**2 * np.sqrt(area / np.pi) * stress**3


def _exposure_rate_slope(density: Array) -> Array:
    """Return the derivative in ρ of 2 x (1 − x)(1 − 1.3 x²)/ρ_i, where x = ρ/ρ_i."""
    relative = density / ICE_DENSITY
    return 2 * (1 + relative * (-2 + relative * (-3.9 + 5.2 * relative))) / ICE_DENSITY**2
