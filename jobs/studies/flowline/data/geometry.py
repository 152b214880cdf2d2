"""`[data.line]`: the geometry of a flow line, and the fields that come with it."""

from dataclasses import dataclass

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers import Column, Table
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.flowline.data.rows import ascending, refuse
from firnfleet.jobs.studies.flowline.data.traced import is_traced, read_traced
from firnfleet.jobs.studies.flowline.settings import Settings
from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.firn.ice_equivalent import FirnAir
from firnfleet.physics.flowline.grid import SAME_PLACE
from firnfleet.physics.flowline.line import FIELDS, Line, equal_segments

KILOMETRE = 1000.0
PAPER_SEGMENT = 10 * KILOMETRE
MOST_SEGMENTS = 500
"""In chains, whose metric is a dense matrix."""

_RANGES = {"accumulation": (0, 20), "melt": (-20, 20), "kink_height": (0, 6000), "sliding": (0, 1)}
COLUMNS = {
    "distance": Column("km", names=("distance_km", "x")),
    "surface": Column("m", required=False, plausible=(-100, 9000)),
    "bed": Column("m", required=False, plausible=(-6000, 9000)),
    "thickness": Column("m", required=False, plausible=(0, 6000)),
    "speed": Column("m/yr", plausible=(-2e4, 2e4)),
    "strain_rate": Column("1/yr", required=False, plausible=(-1, 1)),
    **{
        role: Column(Settings.variable(name).units, required=False, plausible=(least, high))
        for name, (low, high) in _RANGES.items()
        for role, least in ((name, low), (f"{name}_sd", 0))
    },
}


@dataclass(frozen=True)
class Geometry:
    """`line` is in metres of ice, and `surface` is the real one at its nodes.

    `given` has the mean over each segment of every field and standard deviation in the file.
    """

    line: Line
    surface: Array
    given: dict[str, Array]
    strain_rate: Array | None

    @property
    def thickness(self) -> Array:
        return self.surface - self.line.bed

    @property
    def edges(self) -> Array:
        """Where each segment starts, and where the last ends (m)."""
        distance = self.line.distance
        return np.concatenate(
            [distance[:1], distance[:-1][np.diff(self.line.segment) > 0], distance[-1:]]
        )


def read_geometry(study: Study[Settings], name: str, firn: FirnAir) -> Geometry:
    """Read `[data.NAME]`. The ice flows towards greater distances, whatever the order of rows."""
    table = _read_table(study, name)
    rows = ascending(table, "distance", gap=2 * SAME_PLACE / KILOMETRE)
    if len(rows) < 2:
        raise InputError(f"data.{name}: a line needs two rows or more.")

    def column(role: str) -> Array:
        values = table[role][rows]
        refuse(table, rows, np.isnan(values), f"the {role} is missing. Fill it, or drop the row.")
        return values

    speed = column("speed")
    _check_speed(table, rows, speed)
    heights = {role: column(role) for role in ("surface", "bed", "thickness") if role in table}
    surface, bed = _surface_and_bed(study, name, heights)
    refuse(table, rows, surface - bed < 1, "the ice is under 1 m thick. Check surface and bed.")
    if surface[-1] > surface[0] + 1:
        study.warnings.append(
            f"The surface of data.{name} rises along the line. The ice is taken to flow towards "
            "greater distances: if it flows the other way, measure them from the other end."
        )
    roles = [field + suffix for field in FIELDS for suffix in ("", "_sd")]
    given = {role: column(role) for role in roles if role in table}
    if "accumulation" in given:
        problem = "the accumulation must be above 0, as the model has no ablation."
        refuse(table, rows, given["accumulation"] <= 0, problem)
    distance = table["distance"][rows] * KILOMETRE
    segment = _segments(study, distance, list(given.values()))
    line = Line(distance, bed + firn.to_ice(surface - bed), bed, speed, segment)
    means = {role: line.segment_mean(values) for role, values in given.items()}
    strain_rate = table["strain_rate"][rows] if "strain_rate" in table else None
    return Geometry(line, surface, means, strain_rate)


def _read_table(study: Study[Settings], name: str) -> Table:
    if is_traced(study, name):
        return read_traced(study, name, COLUMNS)
    exported = dict.fromkeys(("spreading_rate", "travel_time"), Column(None, required=False))
    table = study.read(name, COLUMNS | exported)
    if all(role in table for role in exported):
        raise InputError(
            f"data.{name} seems to be an export of a streamline run, whose x and strain_rate are "
            "not a line's. Give that run's result.zarr. Or make the distance grow downstream, add "
            "spreading_rate to strain_rate, and drop its column."
        )
    return table


def _check_speed(table: Table, rows: Indices, speed: Array) -> None:
    backwards = (
        "the speed is negative, so the line runs backwards here. Distance must grow in the "
        "direction of flow: measure it from the upstream end, and start the line below the divide."
    )
    still = (
        "the speed is zero, so the ice would never leave. At a divide, start the line one row "
        "later or give a small speed, such as a tenth of the next."
    )
    refuse(table, rows, speed < 0, backwards)
    refuse(table, rows, speed == 0, still)


def _surface_and_bed(
    study: Study[Settings], name: str, heights: dict[str, Array]
) -> tuple[Array, Array]:
    match heights:
        case {"surface": surface, "bed": bed}:
            return surface, bed
        case {"surface": surface, "thickness": thickness}:
            return surface, surface - thickness
        case {"bed": bed, "thickness": thickness}:
            return bed + thickness, bed
        case {"thickness": thickness}:
            study.notes.append(f"data.{name} gives only a thickness: the surface is level, at 0 m.")
            return np.zeros_like(thickness), -thickness
    raise InputError(
        f"data.{name} needs a surface and a bed, or a thickness. "
        'Add columns = { surface = "NAME", bed = "NAME" } or { thickness = "NAME" }.'
    )


def _segments(study: Study[Settings], distance: Array, given: list[Array]) -> Indices:
    """Number the nodes by equal segments, or in a forward run by stretches of equal fields."""
    count = study.settings.segments
    if count is None and given and not study.job.chains:
        return np.append(0, np.cumsum(np.diff(given).any(axis=0)))
    if count is None:
        length = distance[-1] - distance[0]
        count = max(int(min(length / PAPER_SEGMENT + 0.5, length / np.diff(distance).max())), 1)
    if study.job.chains and count > MOST_SEGMENTS:
        raise InputError(f"parameters.segments: chains take {MOST_SEGMENTS} at most, not {count}.")
    segment = equal_segments(distance, count)
    if len(np.unique(segment)) < count:
        raise InputError(
            f"parameters.segments: {count} is too many, as some would hold no part of the line "
            f"between two rows. Its widest gap is {np.diff(distance).max() / KILOMETRE:g} km."
        )
    return segment
