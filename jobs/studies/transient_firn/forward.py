"""A forward run: the firn at lock-in of the ice of each age, under a given climate."""

import math
from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array, Labelled, Outputs, Variable
from firnfleet.jobs.readers import Column
from firnfleet.jobs.statistics.binning import curve_means
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.common.core_tables import AGE, sorted_rows
from firnfleet.jobs.studies.common.firn_model import CITATIONS, COLDEST, WARMEST, describe
from firnfleet.jobs.studies.transient_firn.settings import Settings
from firnfleet.jobs.studies.transient_firn.stepping import (
    ENOUGH_STEPS,
    FEWEST_STEPS,
    STEPS,
    choose_step,
    firn_model,
    firn_warnings,
    lock_in_ages,
    shared_span,
)
from firnfleet.physics.firn.transient import Forcing

_WANTED_STEPS = 30
"""Above lock-in, which leaves room for the members of a sweep."""

_RECORDED = ("lock_in_depth", "delta_age", "d15N", "diffusion_length", "lock_in_temperature")


class ForwardRun(Study[Settings]):
    """The job's `[data.climate]` on the model's steps. `age` ascends, and so runs against time.

    It starts with the ice that was about to lock in when the climate begins.
    """

    parameters = Settings
    citations = CITATIONS

    def prepare(self) -> None:
        settings = self.settings
        age, temperature, accumulation = _read_climate(self)
        young, old = shared_span({"climate": age}, settings)
        edges = np.linspace(young, old, 1 + math.ceil((old - young) / STEPS[0]))
        warmth, snow = (
            curve_means(age, each, edges[:-1], edges[1:]) for each in (temperature, accumulation)
        )
        warmth, snow = warmth + settings.temperature_offset, snow * settings.accumulation_factor
        lock_in = lock_in_ages(warmth, snow, settings)
        self.step = step = choose_step(lock_in, old - young, settings, _WANTED_STEPS)
        self.age = young + step * np.arange(math.ceil((old + lock_in[-1] - young) / step) + 1)
        self._forced = self.age <= old
        ends = np.append(self.age, self.age[-1] + step)
        last = max(old - step, young)  # the start of the oldest step that the table covers
        if np.median(np.diff(age)) < 0.99 * step:
            starts = np.clip(ends - step / 2, young, last)
            self._temperature = curve_means(age, temperature, starts, starts + step)
        else:
            self._temperature = np.interp(np.minimum(ends, old), age, temperature)
        starts = np.minimum(self.age, last)
        self._accumulation = curve_means(age, accumulation, starts, starts + step)
        self.warnings.extend(firn_warnings(warmth, lock_in, step))
        self.notes.append(
            f"The step is {step:g} yr. The climate is held steady before {old:g} yr BP. Ice that "
            f"has not locked in by {young:g} yr BP has no values."
        )
        self.ages["age"] = self.age
        self.coordinates["age"] = Labelled(self.age, "yr BP", "Age of the ice", ("age",))
        self.variables["temperature"] = Variable("°C", "Surface temperature", ("age",))
        self.variables |= describe(["accumulation", *_RECORDED], "age")

    def member(self, settings: Settings, rng: np.random.Generator) -> Outputs:
        temperature = self._temperature + settings.temperature_offset
        accumulation = self._accumulation * settings.accumulation_factor
        if not COLDEST <= temperature.min() <= temperature.max() <= WARMEST:
            raise ValueError(f"the temperature leaves the model's {COLDEST} to {WARMEST} °C")
        firn = firn_model(
            temperature[:-1][self._forced], accumulation[self._forced], self.step, settings
        )
        forcing = Forcing(
            temperature[::-1], accumulation[::-1], settings.conductivity, settings.convective_zone
        )
        found = firn.run(forcing)
        if np.isnan(found.depth).all():
            raise ValueError("no ice locks in before the climate ends")
        if np.nanmin(found.column_height) <= 0:
            raise ValueError("the firn locks in within the convective zone, so no air is trapped")
        if np.nanmax(found.depth) > settings.thickness:
            raise ValueError("the firn is deeper than the ice sheet is thick")
        if np.nanmin(found.ice_age) < (FEWEST_STEPS if settings.step else ENOUGH_STEPS) * self.step:
            raise ValueError("the step is too long for this firn: set a shorter parameters.step")
        recorded = {
            "lock_in_depth": found.depth,
            "lock_in_temperature": found.temperature,
            "delta_age": found.delta_age,
            "d15N": found.d15N,
            "diffusion_length": found.diffusion_length,
        }
        climate = {"temperature": temperature[:-1], "accumulation": accumulation}
        return climate | {name: values[:0:-1] for name, values in recorded.items()}


def _read_climate(study: Study[Any]) -> tuple[Array, Array, Array]:
    columns = {
        "age": AGE,
        "temperature": Column("°C", plausible=(COLDEST, WARMEST)),
        "accumulation": Column("m/yr", plausible=(0, 5)),
    }
    table = study.read("climate", columns)
    rows = {role: table[role] for role in columns}
    if (wrong := np.flatnonzero(rows["accumulation"] <= 0)).size:
        raise InputError(f"{table.where(wrong[0])}: accumulation must be above 0.")
    complete = np.isfinite([*rows.values()]).all(axis=0)
    if gaps := np.count_nonzero(~complete):
        study.notes.append(f"data.climate: {gaps} rows lack a value, and are left out.")
    rows["age"] = np.where(complete, rows["age"], np.nan)
    rows = sorted_rows(table, rows, "climate", "age", rising=("age",), at_least=2)
    return rows["age"], rows["temperature"], rows["accumulation"]
