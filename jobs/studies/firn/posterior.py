"""The posterior of temperature, ln accumulation, ln thinning and the law's errors at each age."""

from collections.abc import Mapping, Sequence

import numpy as np

from firnfleet.ensemble.design.distributions import Continuous, Distribution
from firnfleet.ensemble.errors import InputError, RunError
from firnfleet.ensemble.inference.gaussian_process import HistoryPrior, correlated_neighbours
from firnfleet.ensemble.inference.histories import HistoryDensity, Linearise
from firnfleet.ensemble.inference.laplace import LaplaceApproximation
from firnfleet.ensemble.inference.mode_search import ModeNotFound
from firnfleet.ensemble.inference.penalties import ERROR_MODELS
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.common.firn_model import LAW_RANGE, outside_law
from firnfleet.jobs.studies.firn.core import Series
from firnfleet.jobs.studies.firn.prior import law_errors
from firnfleet.jobs.studies.firn.settings import SAMPLED, Settings
from firnfleet.physics.arrays import Values
from firnfleet.physics.firn.forward import LAWS, Firn, Site, steady_firn
from firnfleet.physics.firn.gas import nitrogen_enrichment, nitrogen_enrichment_slopes
from firnfleet.physics.firn.slopes import CLIMATE, FirnSlopes, steady_firn_slopes

SCALES = {
    "delta_age_factor": ("delta_age", "d15N"),
    "diffusion_length_factor": ("diffusion_length",),
    "d15N_factor": ("d15N",),
}
"""The series that each error of the law multiplies. Firn that locks in later is deeper too."""
_STEP = 1e-7


def error_factors(age: Array, series: Mapping[str, Series], settings: Settings) -> dict[str, Array]:
    """Return the errors that the fit allows over the stated ones, at each age.

    Δage is a smooth curve, whose neighbouring cells repeat one another's errors.
    """
    factors = {name: np.full(age.size, settings.error_scale) for name in series}
    if "delta_age" in series and settings.delta_age_correlation:
        known = np.isfinite(series["delta_age"].value)
        repeats = correlated_neighbours(age[known], settings.delta_age_correlation)
        factors["delta_age"][known] *= np.sqrt(repeats)
    return factors


class Inversion(HistoryDensity):
    """The density of the histories given `series`, and of those `priors` that chains can fit."""

    def __init__(
        self,
        age: Array,
        series: Mapping[str, Series],
        prior: HistoryPrior,
        settings: Settings,
        priors: Mapping[str, Distribution],
    ) -> None:
        scalars = {
            name: each for name in SAMPLED if isinstance(each := priors.get(name), Continuous)
        }
        self._law_errors = list(law_errors(settings))
        super().__init__(prior, scalars, ERROR_MODELS[settings.errors])
        self.settings = settings
        self._fitted = list(series)
        self._fixed = {name: getattr(settings, name) for name in SAMPLED}
        values, sds = (np.array(part) for part in zip(*series.values(), strict=True))
        self._observed = np.nan_to_num(values)
        allowed = np.array([*error_factors(age, series, settings).values()]) * sds
        self._weights = np.where(np.isnan(values), 0, 1 / allowed)
        self._law = LAWS[settings.law]
        # The power to which each series holds the exponential of each history as a plain factor.
        powers = [
            [0, name == "layer_thickness", name in ("layer_thickness", "diffusion_length")]
            + [name in SCALES[each] for each in self._law_errors]
            + [0] * len(scalars)
            for name in series
        ]
        self._powers = np.array(powers, float)[..., None]

    def law_factors(self, histories: Array) -> dict[str, Array]:
        """Return the factor of each error that the law is allowed."""
        return dict(zip(self._law_errors, np.exp(histories[3:]), strict=True))

    def predict(
        self, histories: Array, parameters: Mapping[str, Values], names: Sequence[str]
    ) -> tuple[list[Array], Firn]:
        """Return the named series as the core shows them (Eqs. 7 and 8), and the law's firn."""
        values = self._fixed | dict(parameters)
        exponentials = np.exp(histories[1:])
        firn = steady_firn(self._law, histories[0], exponentials[0], _site(values))
        return self._series(firn, histories[0], exponentials, values["firn_warming"], names), firn

    def residuals(self, histories: Array, parameters: Mapping[str, float]) -> Array:
        predicted, _ = self.predict(histories, parameters, self._fitted)
        return (np.array(predicted) - self._observed) * self._weights

    def slopes(self, histories: Array, parameters: Mapping[str, float]) -> tuple[Array, Array]:
        """The slope of a prediction in the logarithm of a factor is the prediction itself."""
        values = self._fixed | dict(parameters)
        temperature, exponentials = histories[0], np.exp(histories[1:])
        firn, by_firn = steady_firn_slopes(
            self._law, temperature, exponentials[0], _site(values), list(parameters)
        )
        warming = values["firn_warming"]
        predicted = np.array(self._series(firn, temperature, exponentials, warming, self._fitted))
        in_errors = predicted * self._weights
        jacobian = self._powers * in_errors[:, None]
        factors = np.exp(self._powers[:, 3 : len(histories), 0] @ histories[3:]) * self._weights
        for row, name in enumerate(self._fitted):
            if name == "delta_age":
                through_firn = factors[row] * by_firn.delta_age
            elif name == "diffusion_length":
                through_firn = in_errors[row] * by_firn.log_diffusion_length
            elif name == "d15N":
                through_firn = factors[row] * _nitrogen_slopes(
                    firn, by_firn, temperature, warming, list(parameters)
                )
            else:
                continue
            jacobian[row, :2] = through_firn[:2]
            if parameters:
                jacobian[row, len(histories) :] = through_firn[2:]
        return (predicted - self._observed) * self._weights, jacobian

    def _series(
        self,
        firn: Firn,
        temperature: Array,
        exponentials: Array,
        warming: Values,
        names: Sequence[str],
    ) -> list[Array]:
        """`exponentials` are the accumulation, the thinning and the law's factors."""
        accumulation, thinning, *factors = exponentials
        series = {
            "delta_age": firn.delta_age,
            "diffusion_length": thinning * firn.diffusion_length,
            "layer_thickness": thinning * accumulation,
        }
        if "d15N" in names:
            series["d15N"] = nitrogen_enrichment(firn.column_height, temperature, warming)
        for error, factor in zip(self._law_errors, factors, strict=True):
            series |= {name: factor * series[name] for name in SCALES[error] if name in names}
        return [series[name] for name in names]

    def approximate(self, linearise: Linearise | None = None) -> LaplaceApproximation:
        if self.settings.mode_search == "differences":
            linearise = self._linearise_by_differences
        temperature, log_accumulation = self.split(self.prior.mean)[0][:2]
        if outside_law(self.settings.law, temperature, np.exp(log_accumulation)).any():
            raise InputError(
                f"parameters.law: the prior's centre, near {temperature.mean():.0f} °C and "
                f"{np.exp(log_accumulation.mean()):.2g} m/yr, is outside {LAW_RANGE}. Use another."
            )
        try:
            return super().approximate(linearise)
        except ModeNotFound as error:
            raise RunError(
                "No history was found that fits the observations. Check their units and errors, "
                "and the thickness."
            ) from error

    def _linearise_by_differences(self, unknowns: Array) -> tuple[Array, Array]:
        """Take forward differences in all but the law's factors, as some stored runs did.

        Their chains' positions are in the units of the approximation that this gives. With precise
        data, other slopes, or only other rounding, can change a log density by 1e-4 of itself.
        """

        def residuals_at(histories: Array, scores: Array) -> Array:
            return self.residuals(histories, self.parameters_at(scores))

        residuals, count = residuals_at(*self.split(unknowns)), self.prior.histories
        jacobian = self._powers * (residuals + self._observed * self._weights)[:, None]
        for cause in (0, 1, 2, *range(count, count + len(self.scalars))):
            histories, scores = self.split(unknowns.copy())
            if cause < count:
                histories[cause] += _STEP
            else:
                scores[cause - count] += _STEP
            jacobian[:, cause] = (residuals_at(histories, scores) - residuals) / _STEP
        return residuals, jacobian


def _site(values: Mapping[str, Values]) -> Site:
    return Site(values["surface_density"], values["pressure"], values["convective_zone"])


def _nitrogen_slopes(
    firn: Firn, by_firn: FirnSlopes, temperature: Array, warming: float, parameters: Sequence[str]
) -> Array:
    """Return the derivatives of δ15N, along the causes of `by_firn` and time."""
    by_height, by_temperature, by_warming = nitrogen_enrichment_slopes(
        firn.column_height, temperature, warming
    )
    slopes = by_height * by_firn.column_height
    slopes[0] += by_temperature
    if "firn_warming" in parameters:
        slopes[len(CLIMATE) + parameters.index("firn_warming")] = by_warming
    return slopes
