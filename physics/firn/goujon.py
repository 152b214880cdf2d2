"""The densification law of Goujon et al. (2003), for steady, isothermal firn.

The load Π grows in proportion to age, and each stage has dD/dt = f(D) Πⁿ for the relative density
D. Age is therefore a quadrature over D, and no differential equation need be stepped. The law's
third stage starts at D = 0.9, which lies below lock-in wherever it is warmer than −77 °C.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from firnfleet.physics.arrays import Array, Values
from firnfleet.physics.constants import (
    GAS_CONSTANT,
    GRAVITY,
    ICE_DENSITY,
    MELTING_POINT,
    SEALING_DENSITY,
    SECONDS_A_YEAR,
)
from firnfleet.physics.firn.densification import Column, lock_in_density


def _quadrature(count: int) -> tuple[Array, Array, Array]:
    """Return nodes on (0, 1), their weights, and the matrix that integrates up to each node.

    The nodes are the squares of Gauss's, since age rises as a root at the top of each stage.
    """
    nodes, weights = legendre.leggauss(count)
    primitives = legendre.legval(nodes, legendre.legint(np.eye(count), lbnd=-1))
    running = np.linalg.solve(legendre.legvander(nodes, count - 1).T, primitives)
    roots = (nodes + 1) / 2
    return roots**2, weights * roots, running * roots[:, None]


_NODES, _WEIGHTS, _RUNNING = _quadrature(16)
_IMAGINARY_STEP = 1e-30


def goujon(temperature: Values, accumulation: Values, surface_density: Values) -> Column:
    """Return the column for grains that first slide and then creep.

    Depth and the diffusion integral are each some ∫ w(ρ) dt, which by parts is w t − ∫ t w′ dρ.

    `temperature` is in °C, `accumulation` in m of ice a year and `surface_density` in kg/m³.
    """
    celsius, ice, surface = (
        values[..., None] * 1.0
        for values in np.broadcast_arrays(temperature, accumulation, surface_density)
    )
    firn = _Firn(celsius, ice, surface)
    lock_in = lock_in_density(celsius)
    sliding = firn.sliding()
    to_lock_in, to_sealing = (firn.creeping(sliding, end) for end in (lock_in, SEALING_DENSITY))
    volume = to_lock_in.end_age / lock_in + sum(
        stage.integral(1 / stage.density**2) for stage in (sliding, to_lock_in)
    )
    diffusion_integral = -sum(
        stage.integral(_diffusion_integrand_slope(stage.density)) for stage in (sliding, to_sealing)
    )
    depth = ICE_DENSITY * ice * volume
    return Column(depth[..., 0], to_lock_in.end_age[..., 0], np.asarray(diffusion_integral)[..., 0])


def goujon_slopes(
    temperature: Array, accumulation: Array, surface_density: float, by_density: bool
) -> tuple[Column, Array]:
    """Return the column, and its derivatives along (quantity, cause, time).

    The causes are `temperature` (°C), the logarithm of `accumulation` (m of ice a year) and, if
    `by_density`, `surface_density` (kg/m³). Every age goes as the accumulation to the power −3/4.
    The other two are carried through the quadrature as imaginary parts: f(x + ih) = f + ih f′ to
    rounding for a tiny h, with no difference taken (Squire and Trapp 1998).
    """
    step: Any = _IMAGINARY_STEP * 1j
    warmer = np.array(goujon(temperature + step, accumulation, surface_density))
    column = warmer.real
    slopes = [warmer.imag / _IMAGINARY_STEP, column * [[1 / 4], [-3 / 4], [-3 / 4]]]
    if by_density:
        denser = np.array(goujon(temperature, accumulation, surface_density + step))
        slopes.append(denser.imag / _IMAGINARY_STEP)
    return Column(*column), np.stack(slopes, axis=1)


class _Stage(NamedTuple):
    """Age against density, at the nodes of the quadrature, which lie along the last axis."""

    density: Array
    age: Array
    span: Array
    end_age: Array

    def integral(self, factor: Array) -> Array:
        """Return ∫ t × `factor` dρ."""
        return self.span * ((self.age * factor) @ _WEIGHTS)[..., None]


class _Firn:
    def __init__(self, temperature: Array, accumulation: Array, surface_density: Array) -> None:
        kelvin = temperature + MELTING_POINT
        self.solid = 916.5 * (1 - 1.53e-4 * temperature)
        self.critical = np.minimum(0.00226 * kelvin + 0.03, 0.59)
        self.surface = surface_density / self.solid
        self.switch = np.maximum(self.critical + 0.009, self.surface)
        loading = GRAVITY * ICE_DENSITY * accumulation / 1e5  # bar a year
        self.creep = 7.89 * SECONDS_A_YEAR * np.exp(-60000 / GAS_CONSTANT / kelvin) * loading**3

    def sliding(self) -> _Stage:
        """Follow dD/dt = γ Π (1 − 5D/3)/D², with the γ that keeps the rate continuous at its end.

        The stage is empty if the surface is denser than that end.
        """
        span = self.switch - self.surface
        nodes = self.surface + span * _NODES
        top = _sliding_integral(self.surface)
        whole = _sliding_integral(self.switch) - top
        mobility = _size(1 - 5 * self.switch / 3) / self.switch**2
        rate = self.creep * _creep_rate(self.switch, self.critical)
        end_age = (2 * whole * mobility / rate) ** 0.25
        share = _size(_sliding_integral(nodes) - top) / np.maximum(whole, np.finfo(float).tiny)
        return _Stage(self.solid * nodes, end_age * np.sqrt(share), self.solid * span, end_age)

    def creeping(self, sliding: _Stage, end: Values) -> _Stage:
        """Follow the creep, under which t⁴ grows, from the end of sliding to the density `end`."""
        span = end / self.solid - self.switch
        nodes = self.switch + span * _NODES
        start, growth = (
            sliding.end_age**4,
            4 * span / self.creep / _creep_rate(nodes, self.critical),
        )
        age = np.sqrt(np.sqrt(_size(start + growth @ _RUNNING)))
        end_age = (start + (growth @ _WEIGHTS)[..., None]) ** 0.25
        return _Stage(self.solid * nodes, age, self.solid * span, end_age)


def _size(values: Array) -> Array:
    """Return |x|, in a way that carries the derivative of an imaginary step."""
    return values * np.sign(values.real)


def _cube_root(values: Array) -> Array:
    root = np.cbrt(values.real)
    return root * (1 + 1j / 3 * (values.imag / values.real)) if np.iscomplexobj(values) else root


def _sliding_integral(relative: Array) -> Array:
    """Return ∫ D²/(1 − 5D/3) dD."""
    return -0.3 * relative**2 - 0.36 * relative - 0.216 * np.log(_size(0.6 - relative))


def _creep_rate(relative: Array, critical: Array) -> Array:
    """Return dD/dt over C Π³: 5.3 (D² D₀)^⅓ (a/π)^½ [4π/(3 a Z D)]³, after Arzt (1982).

    A grain of radius l has Z contacts of area a; `critical` is D₀, where the grains jam.
    The ice that the contacts displace enlarges the free surface to a `fictitious` radius.
    """
    first_contacts = ((110.2 * critical - 148.594) * critical + 87.6166) * critical - 17
    radius = _cube_root(relative / critical)
    growth = radius - 1
    contacts = first_contacts + 15.5 * growth
    displaced = growth**2 * (
        4 * first_contacts * (2 * radius + 1) + 15.5 * growth * (3 * radius + 1)
    )
    free = 12 * radius * (4 * radius - 2 * first_contacts * growth - 15.5 * growth**2)
    fictitious = radius + displaced / free
    overlap = 3 * first_contacts * (fictitious**2 - 1) + 15.5 * (
        fictitious**2 * (2 * fictitious - 3) + 1
    )
    area = np.pi * overlap / (3 * contacts * radius**2)
    stress = 4 * np.pi / (3 * area * contacts * relative)
    return 5.3 * critical * radius**2 * np.sqrt(area / np.pi) * stress**2 * stress


def _diffusion_integrand_slope(density: Array) -> Array:
    """Return the derivative in ρ of 2 x (1 − x)(1 − 1.3 x²)/ρ_i, where x = ρ/ρ_i."""
    relative = density / ICE_DENSITY
    return 2 * (1 + relative * (-2 + relative * (-3.9 + 5.2 * relative))) / ICE_DENSITY**2
