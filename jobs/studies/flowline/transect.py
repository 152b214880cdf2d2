"""One flow line with its data, on which the model finds isochrones and traces the core."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.flowline.data.core import Core
from firnfleet.jobs.studies.flowline.data.geometry import KILOMETRE, Geometry, read_geometry
from firnfleet.jobs.studies.flowline.data.radar import AGE_ERROR_CUT, Radar, read_radar
from firnfleet.jobs.studies.flowline.settings import LIMITS, Settings
from firnfleet.jobs.studies.flowline.starting_model import starting_fields
from firnfleet.physics.arrays import Array
from firnfleet.physics.firn.ice_equivalent import FirnAir
from firnfleet.physics.flowline.climate import Climate
from firnfleet.physics.flowline.departures import Departure, departed
from firnfleet.physics.flowline.grid import travel_time
from firnfleet.physics.flowline.isochrones import Isochrones, Layers, step_and_spacing
from firnfleet.physics.flowline.line import FIELDS, Line, StrainRate
from firnfleet.physics.flowline.trajectories import make_flow, trace

MOST_PATH_STEPS = 5e7
STRAIN_RATE_ERROR = 0.1
"""The default error of a strain rate, as a fraction of the largest that was observed."""


@dataclass
class Transect:
    """`fields` are those of a run that changes nothing, and the starting model of chains."""

    geometry: Geometry
    radar: Radar | None
    climate: Climate
    firn: FirnAir
    settings: Settings
    fields: Array
    _models: dict[bool, Isochrones] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._accumulation = float(np.median(self.fields[0, self.line.segment]))
        self.strain_rate = StrainRate(self.line)
        if self.radar:
            self._check_size(self.radar)

    @property
    def line(self) -> Line:
        return self.geometry.line

    @property
    def strain_rate_error(self) -> float:
        rates = self.geometry.strain_rate
        assert rates is not None
        return self.settings.strain_rate_sd or STRAIN_RATE_ERROR * np.nanmax(np.abs(rates))

    @property
    def oldest_pick(self) -> float | None:
        """The time (yr) of the oldest layer that was picked, if any was."""
        return self.radar.times.max() if self.radar and self.radar.depth is not None else None

    def model(self, scale_melt: bool) -> Isochrones:
        assert self.radar
        if scale_melt not in self._models:
            errors = self.radar.own_sd
            self._models[scale_melt] = Isochrones(
                self.line,
                self.climate,
                self.radar.times,
                self.radar.positions,
                accumulation=self._accumulation,
                scale_melt=scale_melt,
                refinement=self.settings.refinement,
                leeway=0 if errors is None else AGE_ERROR_CUT * errors.max(),
            )
        return self._models[scale_melt]

    def perturbed(self, fields: Array, rng: np.random.Generator) -> Array:
        """Draw each field of each segment from a normal distribution, cut off at its limits.

        Melt stays above 0 on a line that freezes nowhere.
        """
        fields = fields.copy()
        for row, name in enumerate(FIELDS):
            fractions = rng.random(fields.shape[1])
            if (sd := self.geometry.given.get(f"{name}_sd")) is not None:
                limits = np.array(LIMITS[name])
                if name == "melt" and fields[row].min() >= 0:
                    limits[0] = 0
                low, high = ndtr((limits[:, None] - fields[row]) / np.where(sd, sd, 1))
                scores = ndtri(low + fractions * (high - low)).clip(-8, 8)
                fields[row] = np.clip(fields[row] + sd * scores, *limits)
        return fields

    def real_depths(self, layers: Layers) -> Array:
        """Return the real depths of a solution. A layer that has melted away is put on the bed."""
        grid = layers.grid
        return self.firn.to_real(layers.depth.clip(0, grid.end_thickness[grid.outputs]))

    def misfit(self, depths: Array) -> float:
        """Return the root mean square difference (m) from the picks."""
        assert self.radar and self.radar.depth is not None
        return float(np.sqrt(np.nanmean((depths - self.radar.depth) ** 2)))

    def trace_core(
        self,
        fields: Array,
        sensitivities: Array,
        scale_melt: bool,
        position: float,
        depths: Array,
        departure: Departure | None = None,
    ) -> dict[str, Array]:
        """Trace the ice at real `depths`, from 0 down, of a core at `position` (km).

        Ice that froze on at the bed never fell as snow, so it has NaN for all but the flags.
        """
        line, clock, core = self.line, self.climate.clock(sensitivities), position * KILOMETRE
        flow = make_flow(line, fields, clock, scale_melt=scale_melt)
        in_ice = self.firn.to_ice(depths)
        source = trace(flow, clock, core, in_ice, self.settings.refinement)
        if departure:
            source = departed(flow, clock, source, core, in_ice, departure)
        at_core = source.accumulation[0]
        products = {
            "age": self.settings.age_of(source.time),
            "upstream_distance": (core - source.distance) / KILOMETRE,
            "source_elevation": np.interp(source.distance, line.distance, self.geometry.surface),
            "source_accumulation": source.accumulation * source.factor,
            "source_accumulation_today": source.accumulation * np.exp(self.climate.baseline[0]),
            "source_accumulation_ratio": source.accumulation / at_core,
            "thinning": np.abs(source.thinning),
        }
        flags = {
            "overturned": source.thinning < 0,
            "beyond_line": (source.distance < line.distance[0]) & ~source.accreted,
            "accreted": source.accreted,
        }
        if self.oldest_pick:
            flags["beyond_isochrones"] = (source.time > self.oldest_pick) & ~source.accreted
        return {
            **{name: np.where(source.accreted, np.nan, each) for name, each in products.items()},
            **{name: flag.astype(float) for name, flag in flags.items()},
        }

    def _check_size(self, radar: Radar) -> None:
        """Refuse a line on which the paths would not fit in memory."""
        line, refinement = self.line, self.settings.refinement
        step, spacing = step_and_spacing(line, radar.times, self._accumulation)
        years = travel_time(line.distance, line.speed)
        flow_times = radar.times * np.exp(self.climate.baseline).mean()
        inflow_steps = refinement * flow_times.max() / spacing
        families = 1 if self.settings.scale_melt else flow_times.sum() / flow_times.max()
        paths = inflow_steps * families
        steps = refinement * (years.sum() / step + len(years) + len(radar.positions)) + inflow_steps
        if paths * steps > MOST_PATH_STEPS:
            slowest = line.distance[years.argmax()] / KILOMETRE
            raise InputError(
                f"The model would need {steps:.2g} steps of {paths:.0f} paths. The ice takes "
                f"{years.sum():.3g} years to travel the line, longest at {slowest:g} km, and the "
                f"oldest layer has {radar.times.max():.3g}. Check the units of speed, accumulation "
                "and age, raise speeds that are all but zero, thin the rows, or lower refinement."
            )


def read_transect(
    study: Study[Settings], table: str, climate: Climate, firn: FirnAir, core: Core | None
) -> Transect:
    """Read the line `[data.TABLE]` and its layers, and say where its fields come from."""
    settings = study.settings
    geometry = read_geometry(study, table, firn)
    radar = read_radar(study, geometry, core)
    if radar and "climate" in study.job.data and radar.times.max() > climate.time[-1]:
        oldest, end = settings.age_of(np.array([radar.times.max(), climate.time[-1]]))
        raise InputError(
            f"data.climate ends at {end:g} {settings.age_scale}, but an isochrone is from "
            f"{oldest:g}. Extend the record, or leave out that layer."
        )
    fields, guessed = starting_fields(geometry, radar, firn, settings)
    for name in FIELDS:
        if f"{name}_sd" in geometry.given and name in guessed:
            raise InputError(f"data.{table} has {name}_sd but no {name}. Add it to columns.")
        if getattr(settings, name) is not None and name not in guessed:
            study.notes.append(f"parameters.{name} overrides the column of data.{table}.")
    guessed = [name for name in guessed if getattr(settings, name) is None]
    if guessed and not study.job.chains:
        study.warnings.append(
            f"data.{table} and [parameters] give no {', '.join(guessed)}. The starting model "
            "that Gerber et al. made for EastGRIP stands in."
        )
    return Transect(geometry, radar, climate, firn, settings, fields)
