"""The traditional linear reconstruction (Eqs. 2 and 3, Sect. 4.3), beside the nonlinear one:

    Δδ¹⁸O = γ₁ ΔT_surface + γ₂ ΔT_source
    Δd_xs = β₁ ΔT_surface + β₂ ΔT_source

The coefficients are the matrix [[γ₁, γ₂], [β₁, β₂]], in ‰/K.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array, Labelled, Variable
from firnfleet.jobs.studies.isotopes.data import Core
from firnfleet.jobs.studies.isotopes.reconstruction import Reconstruction
from firnfleet.jobs.studies.isotopes.settings import IsotopeParameters
from firnfleet.physics.isotopes.notation import Composition
from firnfleet.physics.isotopes.state_space import StateSpace

_SIDES = ("surface", "source")
_MARGIN = 0.25
"""How far, in K, a fit extends beyond the temperatures that it is given."""


def is_wanted(settings: IsotopeParameters) -> bool:
    return bool(settings.linear_windows or settings.linear_coefficients)


def coordinates(settings: IsotopeParameters) -> dict[str, Labelled]:
    """Name each fit by its window, and the job's own coefficients `given`."""
    fits = [f"{young:g} to {old:g} yr BP" for young, old in settings.linear_windows]
    fits += ["given"] * bool(settings.linear_coefficients)
    names = ["gamma1", "gamma2", "beta1", "beta2"]
    return {
        "fit": Labelled(fits, "1", "origin of the linear coefficients", ("fit",)),
        "coefficient": Labelled(names, "1", "linear coefficient", ("coefficient",)),
    }


def variables(core: Core) -> dict[str, Variable]:
    """Describe the outputs of `compare`."""
    described = {
        "linear_coefficients": Variable("‰/K", "linear coefficients", ("fit", "coefficient"))
    }
    for side in _SIDES:
        dims = ("fit", core.dim)
        described[f"linear_{side}_temperature"] = Variable("°C", f"linear {side} temperature", dims)
        described[f"linear_{side}_difference"] = Variable(
            "K", f"nonlinear minus linear {side} temperature", dims
        )
    return described


def windows(core: Core, settings: IsotopeParameters) -> list[NDArray[np.bool_]]:
    """Return which samples lie in each window, none of which may be empty."""
    masks = []
    for young, old in settings.linear_windows:
        if core.age is None:
            raise InputError(
                f"parameters.linear_windows needs ages, and {core.key} has none. Name their "
                "column, or give linear_coefficients instead."
            )
        masks.append((core.age >= young) & (core.age <= old))
        if not masks[-1].any():
            raise InputError(
                f"parameters.linear_windows: {core.key} has no sample between {young:g} and "
                f"{old:g} yr BP. Choose windows within {np.nanmin(core.age):g} to "
                f"{np.nanmax(core.age):g} yr BP."
            )
    return masks


def compare(
    core: Core,
    reconstruction: Reconstruction,
    water: Composition,
    nonlinear: Mapping[str, Array],
    stretch: float,
) -> dict[str, Array]:
    """Return the linear temperatures, and the nonlinear less them.

    The linear method gives only anomalies. They are set to share the nonlinear mean over the first
    window, or over the whole record if there is none. All is NaN if the model has a solution for
    no sample of a window. The surface's anomalies are raised by the fraction `stretch`.
    """
    settings = reconstruction.settings
    source, condensation = nonlinear["source_temperature"], nonlinear["condensation_temperature"]
    solved = np.isfinite(source)
    masks = [mask & solved for mask in windows(core, settings)]
    if not all(mask.any() for mask in (solved, *masks)):
        count = len(masks) + bool(settings.linear_coefficients)
        sizes = {"fit": count, "coefficient": 4, core.dim: solved.size}
        return {
            name: np.full([sizes[dim] for dim in variable.dims], np.nan)
            for name, variable in variables(core).items()
        }
    fits = [
        _fit_coefficients(
            reconstruction.space, source[mask], condensation[mask], settings.surface_slope
        )
        for mask in masks
    ]
    if settings.linear_coefficients:
        fits.append(np.reshape(settings.linear_coefficients, (2, 2)))
    reference = masks[0] if masks else solved
    isotopes = np.array([water.d18O, water.d_xs])
    anomalies = isotopes - isotopes[:, reference].mean(axis=1)[:, None]
    changes = np.stack([np.linalg.solve(fit, anomalies) for fit in fits], axis=1)
    changes[0] *= 1 + stretch
    outputs = {"linear_coefficients": np.reshape(fits, (-1, 4))}
    for side, change in zip(_SIDES, changes, strict=True):
        temperature = nonlinear[f"{side}_temperature"]
        linear = temperature[reference].mean() + change
        outputs[f"linear_{side}_temperature"] = linear
        outputs[f"linear_{side}_difference"] = temperature - linear
    return outputs


def _fit_coefficients(
    space: StateSpace, source: Array, condensation: Array, surface_slope: float
) -> Array:
    """Fit planes to the part of the state space that the given temperatures span."""
    sides = [np.linspace(t.min() - _MARGIN, t.max() + _MARGIN, 15) for t in (source, condensation)]
    sources, sites = (grid.ravel() for grid in np.meshgrid(*sides))
    table = space.precipitation
    water = Composition(*(space.at(t, sources, sites) for t in (table.oxygen, table.deuterium)))
    known = np.isfinite(water.oxygen)
    design = np.column_stack([sites / surface_slope, sources, np.ones(sites.size)])
    planes = np.linalg.lstsq(design[known], np.column_stack([water.d18O, water.d_xs])[known])[0]
    return planes[:2].T.astype(float)
