"""The `layers` study: a given history run forwards, or counted layers turned into one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pydantic import ValidationError

from ensemble.distributions import Choice, Distribution, LogUniform, Normal
from ensemble.errors import InputError
from ensemble.samplers.base import Posterior
from ensemble.samplers.metropolis import AdaptiveMetropolis
from ensemble.samplers.priors import black_box
from ensemble.variables import Array, Labelled, Outputs
from jobs.studies.layers import density
from jobs.studies.layers.forward import Forward
from jobs.studies.layers.inversion import Climate, Inversion
from jobs.studies.layers.record import (
    COLUMNS,
    FEWEST_LAYERS,
    Record,
    Rows,
    check_above_bed,
    make_record,
    sort_rows,
)
from jobs.studies.layers.settings import FINAL_THICKNESS, GLACIER, HISTORY, MISFIT, Settings
from jobs.studies.layers.steady_fits import steady_fits
from jobs.study import Findings, Plate, Schedule, Study
from physics.layers.growing import FASTEST, Unbalanced

if TYPE_CHECKING:
    import xarray as xr

DEFAULT_PRIORS = {"variability": LogUniform(0.02, 1.5), "trend": Normal(0.0, 0.2)}
YEARS_A_DRAW = 2000
"""A longer record keeps its yearly series for only some draws: about this many years a draw."""


class Layers(Study[Settings]):
    """Kaspari et al. (2008), with an inversion in place of their trial and error."""

    parameters = Settings
    tables = ("layers", "density")
    samplers: ClassVar = {"metropolis": Schedule(warmup=200, block=100, thin=12)}
    citations = (
        "Kaspari, S., Hooke, R. LeB., Mayewski, P. A., Kang, S., Hou, S. and Qin, D. (2008). Snow "
        "accumulation rate on Qomolangma (Mount Everest), Himalaya: synchronicity with sites "
        "across the Tibetan Plateau on 50-100 year timescales. Journal of Glaciology 54.",
    )

    def prepare(self) -> None:
        given = self.settings.accumulation is not None
        if given and self.job.chains:
            raise InputError(
                "parameters.accumulation: chains find the rates from [data.layers]. Remove it, or "
                "remove [chains] to run this history forwards."
            )
        if not given and "layers" not in self.job.data:
            raise InputError(
                "The layers study needs [data.layers], with years and depths to find the "
                "accumulation from, or parameters.accumulation, to run a history forwards."
            )
        self.record = self._read_record() if self.job.data else None
        self.variables |= GLACIER | (FINAL_THICKNESS if "thickness" in self.priors else {})
        self.model: Forward | Inversion
        if self.record is None or given:
            self.model = self._forward()
            self.years = self.model.years
        else:
            self.model = self._inversion(self.record)
            self.years = self.record.every_year[1:]
        self.coordinates["year"] = Labelled(self.years, "CE", "Year", ("year",))
        self.ages["year"] = 1950.0 - self.years
        if self.record is not None:
            self.variables |= MISFIT
            self._observe(self.record)

    def member(self, settings: Settings, rng: np.random.Generator) -> Outputs:
        if isinstance(self.model, Forward):
            return self._with_thickness(self.model.outputs(settings, self.record), settings)
        self._check_depths(settings.thickness)
        return self._with_thickness(self.model.best_fit(settings), settings)

    def posterior(self, sampler: str) -> Posterior:
        inversion = self.model
        assert isinstance(inversion, Inversion)
        priors = self._chain_priors()

        def log_likelihood(values: dict[str, Any]) -> float:
            try:
                settings, climate = self._unpack(values)
                self._check_depths(settings.thickness)
                self._check_start(inversion.record, settings.first_year)
                value = inversion.log_likelihood(settings, climate)
            except (InputError, ValidationError, Unbalanced):
                return -math.inf
            # Their standard normal priors only start the chains: this makes both flat.
            return value + 0.5 * (climate.early**2 + climate.centre**2)

        target, values_at = black_box(priors, log_likelihood)

        def parameters(position: Array, rng: np.random.Generator) -> Outputs:
            values = values_at(position)
            settings, climate = self._unpack(values)
            varied = {name: values[name] for name in self.priors if name != "thickness"}
            chosen = {"variability": climate.variability, "trend": climate.trend}
            return self._with_thickness(varied | chosen, settings)

        def series(position: Array, rng: np.random.Generator) -> Outputs:
            return inversion.draw(*self._unpack(values_at(position)), rng)

        every = math.ceil(self.years.size / YEARS_A_DRAW)
        if every > 1:
            return Posterior(target, AdaptiveMetropolis(), parameters, series, every)
        return Posterior(
            target,
            AdaptiveMetropolis(),
            lambda position, rng: {**parameters(position, rng), **series(position, rng)},
        )

    def conclude(self, result: xr.DataTree) -> Findings:
        settings = self._typical(result)
        model = self.model
        if isinstance(model, Forward):
            record, break_years = self.record or model.profile(settings), model.break_years
        else:
            record = model.record
            break_years = self.years[np.flatnonzero(model.best_fit(settings)["is_break"])]
        if record.years.size < FEWEST_LAYERS:
            return Findings(notes=("There are too few layers for the steady fits.",))
        places = record.nearest(break_years)
        steady = steady_fits(record, places, settings.thickness, settings.exponent, self.years)
        return Findings({"steady": steady}, warnings=tuple(self._doubts(result)))

    @classmethod
    def figures(cls, result: xr.DataTree) -> Iterator[Plate]:
        from jobs.studies.layers.figures import plates

        return plates(result)

    @classmethod
    def write_sample(cls, directory: Path) -> None:
        sample = files(__package__) / "sample.toml"
        (directory / "job.toml").write_bytes(sample.read_bytes())

    def _read_record(self) -> Record:
        table = self.read("layers", COLUMNS)
        self._rows = sort_rows(table, self.settings, self.notes.append)
        self._ice_depths = self._as_ice(self._rows)
        self._check_depths(min(self._ends("thickness")))
        return make_record(self._rows, self._ice_depths, self.settings, self.notes.append)

    def _as_ice(self, rows: Rows) -> Array:
        if "ice_depth" in rows.table:
            if "density" in self.job.data or self.settings.temperature is not None:
                self.notes.append("The depths are in m of ice already, so no density is used.")
            return rows.depths
        if "density" in self.job.data:
            source = "the measured profile"
            ice_depths = density.by_profile(rows, self.read("density", density.COLUMNS))
        elif self.settings.temperature is not None:
            source = "a Herron-Langway profile"
            ice_depths = density.by_herron_langway(
                rows, self.settings.temperature, self.settings.surface_density
            )
        elif "density" in rows.table:
            source, ice_depths = "each layer's density", density.by_layer(rows)
        else:
            raise InputError(
                "data.layers: real depths need a density. Add a density column, [data.density], "
                "or parameters.temperature for a Herron-Langway profile. If they are in m of ice "
                'already, say so with columns = { ice_depth = "NAME" }.'
            )
        air = rows.depths[-1] - ice_depths[-1]
        self.notes.append(f"By {source}, there is {air:.1f} m of air above the deepest layer.")
        return ice_depths

    def _forward(self) -> Forward:
        settings = self.settings
        last_year = settings.last_year if self.record is None else int(self.record.years[-1])
        if settings.first_year is None or last_year is None:
            missing = "first_year" if settings.first_year is None else "last_year"
            raise InputError(f"parameters.{missing}: a given accumulation needs this key. Add it.")
        earliest, latest = self._ends("first_year")
        forward = Forward(settings, round(earliest), last_year)
        for thickness in self._ends("thickness"):
            forward.accumulation(self.vary({"first_year": latest, "thickness": thickness}))
        return forward

    def _inversion(self, record: Record) -> Inversion:
        settings = self.settings
        if settings.first_year is not None:
            self._check_start(record, max(self._ends("first_year")))
        if (late := max(settings.break_years or (), default=-math.inf)) >= record.years[-1]:
            raise InputError(
                f"parameters.break_years: {late} is not before the top layer, {record.years[-1]}. "
                "Each is the last year (CE) of a period that another follows."
            )
        if early := [year for year in settings.break_years or () if year < record.years[0]]:
            self.notes.append(f"The break years {early} precede the layers, and are not used.")
        self._check_flow(record)
        if self.job.chains and "exponent" not in self.priors:
            self.warnings.append(
                "The exponent is fixed, so the intervals leave out the uncertainty of thinning."
            )
        if record.year_sd.any() and not self.job.chains:
            self.notes.append("The counting error is used only by [chains].")
        self.variables |= HISTORY
        return Inversion(record, settings.break_years)

    def _observe(self, record: Record) -> None:
        counted = np.interp(self.years, record.years, record.depths, left=np.nan)
        counted[~np.isin(self.years, record.years)] = np.nan
        thickness = np.repeat(-np.diff(record.depths) / record.spans, record.spans)
        self.observed |= {
            "counted_depth": Labelled(
                counted, "m", "Counted ice-equivalent depth of the top of the layer", ("year",)
            ),
            "layer_thickness": Labelled(
                np.interp(self.years, record.every_year[1:], thickness, left=np.nan),
                "m",
                "Measured ice-equivalent thickness of the layer",
                ("year",),
            ),
        }

    def _check_depths(self, thickness: float) -> None:
        check_above_bed(self._rows, self._ice_depths, thickness)

    @staticmethod
    def _check_start(record: Record, first_year: float | None) -> None:
        if first_year is not None and round(first_year) > record.years[0]:
            raise InputError(
                f"parameters.first_year: {first_year:g} leaves no ice below the oldest counted "
                f"layer, {record.years[0] + 1}. Start earlier, or remove it to start in balance."
            )

    def _check_flow(self, record: Record) -> None:
        """Refuse layers that even the least thinning turns into an absurd accumulation."""
        exponent = min(self._ends("exponent"))
        widths = -np.diff(record.stretched(max(self._ends("thickness")), exponent))
        if widths.max() > 5 * FASTEST or widths.mean() > FASTEST:
            raise InputError(
                f"parameters.exponent: at {exponent:g}, the layer of "
                f"{record.every_year[1 + np.argmax(widths)]} was {widths.max():.2g} times as thick "
                "as the glacier. Lower the exponent, check parameters.thickness, or leave out the "
                "rows near the bed with parameters.max_depth."
            )

    def _ends(self, name: str) -> tuple[float, float]:
        """Return the least and the greatest value of a parameter; for a normal prior, its mean."""
        prior = self.priors.get(name)
        if prior is None or isinstance(prior, Normal):
            return (getattr(self.settings, name),) * 2
        if isinstance(prior, Choice):
            return min(prior.options), max(prior.options)
        return prior.low, prior.high

    def _chain_priors(self) -> Mapping[str, Distribution]:
        defaults = {
            name: prior
            for name, prior in DEFAULT_PRIORS.items()
            if getattr(self.settings, name) is None
        }
        return {**self.priors, **defaults, "early": Normal(0.0, 1.0), "centre": Normal(0.0, 1.0)}

    def _unpack(self, values: dict[str, Any]) -> tuple[Settings, Climate]:
        known = self.settings.__dict__ | values
        climate = Climate(*(known[name] for name in Climate._fields))
        return self.vary({name: values[name] for name in self.priors}), climate

    def _with_thickness(self, outputs: Outputs, settings: Settings) -> Outputs:
        """Keep a varied thickness, whose name the yearly series takes in the result."""
        if "thickness" not in self.priors:
            return outputs
        return {**outputs, "final_thickness": settings.thickness}

    def _typical(self, result: xr.DataTree) -> Settings:
        """Return the settings at the posterior medians, or at the centre of a sweep."""
        if not self.job.chains:
            return self.settings
        median = result["summary"].sel(statistic="q50")
        stored = {name: name.replace("thickness", "final_thickness") for name in self.priors}
        return self.vary({name: float(median[key]) for name, key in stored.items()})

    def _doubts(self, result: xr.DataTree) -> Iterator[str]:
        if not self.job.chains or isinstance(self.priors.get("exponent", Normal(0, 1)), Normal):
            return
        low, high = self._ends("exponent")
        median = self._typical(result).exponent
        if median > high - 0.1 * (high - low) or 1 < low > median - 0.1 * (high - low):
            yield (
                f"The exponent's median, {median:.2f}, is at an end of its prior, which therefore "
                "sets the long-term trend. Widen the prior if the site allows it."
            )
