"""Sort and check the rows of a table. Each error names the row at fault."""

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers import Table
from firnfleet.physics.arrays import Indices


def refuse(table: Table, rows: Indices, faulty: NDArray[np.bool_], problem: str) -> None:
    """Raise for the first of `rows` that is `faulty`."""
    if faulty.any():
        others = f" ({faulty.sum()} rows are like this.)" if faulty.sum() > 1 else ""
        raise InputError(f"{table.where(int(rows[faulty].min()))}: {problem}{others}")


def ascending(table: Table, role: str, *needed: str, gap: float = 0.0) -> Indices:
    """Return the rows that have `role` and all that is `needed`, in rising order of `role`.

    The file may run either way, but not turn back or stand still.
    """
    rows = np.flatnonzero(np.isfinite([table[name] for name in (role, *needed)]).all(axis=0))
    if not rows.size:
        raise InputError(f"{table.where(0)}: no row has all of {', '.join((role, *needed))}.")
    steps = np.diff(table[role][rows])
    direction = -1 if np.sum(steps < 0) > np.sum(steps > 0) else 1
    problem = f"the {role} repeats or turns back here. Sort the rows, and give each {role} once."
    refuse(table, rows[1:], steps * direction <= gap, problem)
    return rows[::direction]
