"""Observations of a named output of any model, with Gaussian errors."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.ensemble.inference.inverse.observations import Observations
from firnfleet.ensemble.inference.inverse.verdict import LEAST_TAIL, tail_probability
from firnfleet.ensemble.model.output_values import PLAIN
from firnfleet.ensemble.model.outputs import labels_of
from firnfleet.ensemble.model.variables import Array

_ROUNDING = 1e-6  # of an axis's span: a point so little beyond its end is at the end


@dataclass(frozen=True)
class ObservedOutput:
    """What was measured of the output `name`. The `observations` are flat, and have no gaps.

    With an `axis`, `places` says where each lies along it. Without one, the output has the given
    `shape`, and `places` are indices into its flattened values.
    """

    name: str
    observations: Observations
    places: NDArray[Any]
    axis: str | None = None
    shape: tuple[int, ...] = ()

    @property
    def needs(self) -> tuple[str, ...]:
        """The outputs that `predict` reads."""
        return (self.name, self.axis) if self.axis else (self.name,)

    def predict(self, outputs: Mapping[str, Any]) -> Array:
        """Return one call's values at the observed points. Raise `InputError` if it has none."""
        values = self._numbers(outputs, self.name, "output")
        if not self.axis:
            if values.shape != self.shape and not values.size == math.prod(self.shape) == 1:
                raise self._refusal(
                    f"the output has the shape {values.shape}, and the values have {self.shape}. "
                    "Make them equal, or say where the values lie, as in at = { depth = [...] }."
                )
            return values.ravel()[self.places]
        along = self._numbers(outputs, self.axis, "axis")
        if values.ndim != 1 or along.shape != values.shape:
            raise self._refusal(
                f"the output must be a series along {self.axis}, but their shapes are "
                f"{values.shape} and {along.shape}."
            )
        return self._interpolated(along[known := ~np.isnan(along)], values[known])

    def log_likelihood(self, predicted: Array) -> Array:
        """Return ln N(values; predicted, covariance), for each row of predictions."""
        return self._log_scale - 0.5 * self.chi_square(predicted)

    def chi_square(self, predicted: Array) -> Array:
        """Return the sum of the squared, whitened residuals of each row of predictions."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.square(self.observations.residuals(predicted)).sum(axis=-1)

    def pointwise(self, predicted: Array) -> Array:
        """Return each value's log-likelihood given all the others, for rows of predictions.

        With the errors e and their precision Q, that is ln N((Q e)ᵢ / Qᵢᵢ; 0, 1 / Qᵢᵢ)
        (Sundararajan & Keerthi 2001).
        """
        whitener, sd = self.observations.whitener, self.observations.sd
        pull, precision = self.observations.residuals(predicted), np.ones(1)
        if whitener is not None:
            pull, precision = pull @ whitener, (whitener * whitener).sum(axis=0)
        return 0.5 * (np.log(precision / (2 * np.pi)) - pull**2 / precision) - np.log(sd)

    def with_noise(self, predicted: Array, rng: np.random.Generator) -> Array:
        """Add a draw of the errors to each row of predictions."""
        noise, whitener = rng.standard_normal(predicted.shape), self.observations.whitener
        if whitener is not None:
            noise = scipy.sparse.linalg.splu(whitener.tocsc()).solve(noise.T).T
        return predicted + self.observations.sd * noise

    def misfit(self, chi_squares: Array, weights: Array | None = None) -> str | None:
        """Say in what way draws with these χ² miss the observations. Return None if they fit."""
        if tail_probability(self.observations, chi_squares, weights) >= LEAST_TAIL:
            return None
        count = self.places.size
        size = math.sqrt(np.average(chi_squares, weights=weights) / count)
        return (
            f"The model misses observations.{self.name} by {size:.3g} times the stated error (rms "
            f"of {count}), which chance would do less than once in {1 / LEAST_TAIL:.0f} times. "
            "Check the units, the model and the priors, or let sd include the model's own error."
        )

    @cached_property
    def _log_scale(self) -> float:
        whitener = self.observations.whitener
        scales = self.observations.weights * (1 if whitener is None else whitener.diagonal())
        return float(np.log(scales / math.sqrt(2 * math.pi)).sum())

    def _numbers(self, outputs: Mapping[str, Any], name: str, role: str) -> Array:
        if name not in outputs:
            raise self._refusal(f"the model gives no {role} '{name}'. {nearest(name, outputs)}")
        values = np.asarray(outputs[name])
        if labels_of(outputs).get(name, PLAIN).kind != "number" or values.dtype.kind not in "fiub":
            raise self._refusal(f"the {role} {name} holds texts or dates. Return it as numbers.")
        return values.astype(float, copy=False)

    def _interpolated(self, along: Array, values: Array) -> Array:
        if not along.size:
            return np.full(self.places.shape, np.nan)
        if along[0] > along[-1]:
            along, values = along[::-1], values[::-1]
        if not (np.diff(along) > 0).all():
            raise self._refusal(f"the model's {self.axis} must rise or fall throughout.")
        margin = _ROUNDING * (along[-1] - along[0])
        if (off := (self.places < along[0] - margin) | (self.places > along[-1] + margin)).any():
            raise self._refusal(
                f"{self.axis} = {self.places[off][0]:g} lies off the model's axis, which runs "
                f"from {along[0]:g} to {along[-1]:g}. Extend the axis, or leave the point out."
            )
        return np.interp(self.places, along, values)

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"observations.{self.name}: {reason}")


def all_residuals(observed: Iterable[ObservedOutput], outputs: Mapping[str, Any]) -> Array:
    """Return the whitened residuals of one call, for all the observed outputs in turn."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.concatenate([o.observations.residuals(o.predict(outputs)) for o in observed])


def exponential_whitener(places: Array, length: float) -> Any:
    """Return the sparse `Observations.whitener` of the correlation exp(−distance / length).

    Such errors are a Markov process. With ρ the correlation of a value with the one before it,
    (eᵢ − ρ eᵢ₋₁) / √(1 − ρ²) is independent of all earlier ones. The places must differ.
    """
    order = np.argsort(places)
    gaps = np.diff(places[order]) / length
    scale = 1 / np.sqrt(-np.expm1(-2 * gaps))
    entries = np.r_[1, scale, -np.exp(-gaps) * scale]
    return scipy.sparse.csr_array((entries, (np.r_[order, order[1:]], np.r_[order, order[:-1]])))
