"""How often the `isotopes` study's 90 % intervals hold the truth of synthetic cores.

Each core has a random climate and deglaciation, and a little noise that the job does not state. Its
snow is made with the physics of its row, and it is inverted with the defaults.
"""

import sys
import tempfile
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from firnfleet.physics.arrays import Array
from firnfleet.physics.isotopes import seawater
from firnfleet.physics.isotopes.climatology import CLIMATOLOGIES, Climatology
from firnfleet.physics.isotopes.mixing import mix
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.notation import Composition
from firnfleet.physics.isotopes.state_space import state_space
from tests.isotopes.helpers import build, sweep_here

AGES = np.arange(0, 23_001, 500.0)
GLACIAL = np.interp(AGES, [11_000, 18_000], [0, 1])
CHANGE = {"earlier": [19_000, 23_000], "later": [0, 4000]}
SIDES = ("surface", "condensation", "source")
ROWS = {
    "The model is right": (),
    "Supersaturation": ("supersaturation",),
    "Fractionation": ("fractionation",),
    "Mixed closure": ("closure",),
    "Global closure": ("global",),
    "Mixing": ("mixing",),
    "Seasons": ("seasons",),
    "Glacial humidity": ("humidity",),
    "Surface relation": ("surface",),
    "All but the global closure and mixing": (
        *("supersaturation", "fractionation", "closure", "seasons", "humidity", "surface"),
    ),
}


def true_model(faults: Collection[str], rng: np.random.Generator) -> Model:
    model = Model(closure="global" if "global" in faults else "local")
    if "fractionation" in faults:
        model = replace(
            model,
            evaporation_diffusivity="hellmann_harvey",
            transport_diffusivity="hellmann_harvey",
            turbulence_exponent=rng.uniform(0.22, 0.32),
        )
    if "supersaturation" in faults:
        slope = model.supersaturation_slope + rng.uniform(-2.5e-4, 2.5e-4)
        model = replace(model, supersaturation_slope=slope)
    if "closure" in faults:
        model = replace(
            model,
            climatology=CLIMATOLOGIES[rng.choice(["ncep", "era"]), "south"],
            closure="mixed",
            distal_fraction=rng.uniform(0, 0.7),
            distal_offset=rng.uniform(-5, 10),
        )
    return model


def deltas(model: Model, source: Array, condensation: Array) -> Array:
    space = state_space(model)
    snow = space.precipitation
    return np.array([space.at(table, source, condensation) for table in (snow.d18O, snow.dD)])


def mixed_deltas(
    model: Model, source: Array, condensation: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Mix air from two sources on its way. Return the snow, and its moisture-weighted source."""
    apart, rows = rng.uniform(2, 6), []
    for middle, site in zip(source, condensation, strict=True):
        sources = middle + np.array([-apart, apart])
        meeting = rng.uniform(-12, 0, 5) + rng.uniform(-2, 2, (2, 5))
        parcels, mixtures = mix(model, sources, site, meeting, "mixing")
        snow = mixtures.mean()
        rows.append([*snow.d18O, *snow.dD, np.average(sources, weights=parcels.mixing_ratio)])
    return np.transpose(rows)[:2], np.transpose(rows)[2]


def with_humidity(model: Model, rise: float) -> Model:
    air, old = np.arange(-10.0, 29, 2), model.climatology
    new = Climatology(air, old.sea_temperature(air), old.relative_humidity(air) + rise)
    return replace(model, climatology=new)


def synthetic_core(
    faults: Collection[str], rng: np.random.Generator
) -> tuple[dict[str, dict[str, Array]], dict[str, Array]]:
    """Return a job's tables, and the true temperatures."""
    model = true_model(faults, rng)
    today = rng.uniform(-47, -30)
    condensation = today - rng.uniform(4, 8) * GLACIAL + rng.normal(0, 0.3, AGES.size)
    source = rng.uniform(12, 17) - rng.uniform(1, 4) * GLACIAL + rng.normal(0, 0.3, AGES.size)
    ratio, offset = (rng.uniform(0.5, 1.4), rng.normal(0, 3)) if "surface" in faults else (1, 0)
    surface = (today + 8.2 + ratio * (condensation - today)) / 0.69 + offset

    season, weight = np.zeros((1, 1)), np.ones((1, AGES.size))
    if "seasons" in faults:
        season = np.cos(np.pi * np.arange(0.5, 6) / 6)[:, None]
        weight = 1 + rng.uniform(-0.3, 0.3) * GLACIAL * season
    weight = weight / weight.sum(axis=0)
    sources, sites = source + 2 * season, condensation + 7 * season
    snow = deltas(model, sources, sites)
    if "humidity" in faults:
        glacial = deltas(with_humidity(model, rng.uniform(-0.03, 0.03)), sources, sites)
        snow += GLACIAL * (glacial - snow)
    snow, source, condensation = ((weight * each).sum(axis=-2) for each in (snow, sources, sites))
    if "mixing" in faults:
        snow, source = mixed_deltas(model, source, condensation, rng)

    ice = seawater.correct(Composition.from_deltas(*snow), -GLACIAL, model.seawater_d18O + GLACIAL)
    tables = {
        "record": {"age": AGES, "d18O": rng.normal(ice.d18O, 0.05), "dD": rng.normal(ice.dD, 0.5)},
        "seawater": {"age": AGES, "d18O": GLACIAL},
    }
    return tables, dict(zip(SIDES, (surface, condensation, source), strict=True))


def errors(faults: Collection[str], rng: np.random.Generator, folder: Path) -> list[Array]:
    """Return the error and the stated s.d. of each change, and then of each series."""
    tables, truth = synthetic_core(faults, rng)
    study = build(folder, "isotopes", tables, parameters={"hemisphere": "south"}, change=CHANGE)
    derived, result = sweep_here(study)
    expected = {
        f"{side}_temperature_change": true[AGES <= 4000].mean() - true[AGES >= 19_000].mean()
        for side, true in truth.items()
    } | {f"{side}_temperature": true for side, true in truth.items()}
    return [
        np.array([result["members"][name].values[0] - true, derived.total_sd[name]]).reshape(2, -1)
        for name, true in expected.items()
    ]


def cell(error: Array, sd: Array) -> str:
    """Give the coverage, the median width and the rms s.d. over the rms error. NaN is a miss."""
    ratio = np.sqrt(np.nanmean(sd**2) / np.nanmean(error**2))
    held = 100 * np.mean(np.abs(error) <= 1.645 * sd)
    return f"{held:.0f} %, {3.29 * np.nanmedian(sd):.1f}, {ratio:.1f}"


def main() -> None:
    cores, seed = map(int, sys.argv[1:] or (100, 1))
    headings = [f"{side.title()} {what}" for what in ("change", "sample") for side in SIDES]
    print(f"| {cores} cores a row | {' | '.join(headings)} |\n{'|---' * 7}|")
    with tempfile.TemporaryDirectory() as folder:
        for number, (row, faults) in enumerate(ROWS.items()):
            rng = np.random.default_rng([seed, number])
            found = [errors(faults, rng, Path(folder)) for _ in range(cores)]
            cells = [cell(*np.hstack(column)) for column in zip(*found, strict=True)]
            print(f"| {row} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
