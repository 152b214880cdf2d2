"""Write the synthetic data files of `firnfleet new`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from firnfleet.ensemble.model.variables import Array


def write_synthetic(
    path: Path,
    description: str,
    columns: Mapping[str, Array],
    formats: str | Sequence[str] = "%.6g",
) -> None:
    """Write columns as CSV, under a line that calls them synthetic.

    `formats` is one printf format for all the columns, or one for each.
    """
    header = f"# SYNTHETIC {description}\n{','.join(columns)}"
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, fmt=formats, delimiter=",", header=header, comments="")
