"""Reading a synthetic continuous-flow record of a million rows, against `pandas.read_csv`."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import cpu_seconds, show
from firnfleet.jobs.readers import Column, Table, read_table

ROWS = 1_000_000
COLUMNS = {"depth": Column("m"), "age": Column("yr BP"), "d18O": Column("‰"), "dD": Column("‰")}


def record(rows: int) -> str:
    """Return a clean CSV file, in which one value of d18O in a hundred is -999."""
    rng = np.random.default_rng(1)
    depth = np.linspace(1, 3000, rows)
    d18o = rng.normal(-40, 2, rows)
    dd = 8 * d18o + rng.normal(5, 1, rows)
    d18o[rng.random(rows) < 0.01] = -999
    cells = zip(depth.tolist(), (20 * depth).tolist(), d18o.tolist(), dd.tolist(), strict=True)
    return "Depth (m),Age (yr BP),d18O,dD\n" + "".join(map("%.4f,%.2f,%.3f,%.2f\n".__mod__, cells))


def read(file: Path, encoding: str | None = None) -> Table:
    return read_table(file, COLUMNS, key="data.record", encoding=encoding)


def by_turns(*functions: Callable[[], object]) -> list[float]:
    """Return the least time of each function, taking turns so that all meet the same load."""
    rounds = [[cpu_seconds(function, 1) for function in functions] for _ in range(7)]
    return [min(times) for times in zip(*rounds, strict=True)]


def main() -> None:
    clean = record(ROWS)
    european = "# Synthetic\n" + clean.replace(",", ";").replace(".", ",").replace(
        "yr BP", "yr b2k"
    )
    spaced = "depth age_yr_BP d18O dD\n" + clean.partition("\n")[2].replace(",", "  ")
    forms = {
        "commas": (clean, {}),
        "semicolons, decimal commas, CRLF, b2k": (
            european.replace("\n", "\r\n"),
            {"sep": ";", "decimal": ",", "skiprows": 1},
        ),
        "spaces": (spaced, {"sep": r"\s+"}),
    }
    with tempfile.TemporaryDirectory() as folder:
        file, quarter = Path(folder) / "record.csv", Path(folder) / "quarter.csv"
        for name, (text, options) in forms.items():
            file.write_bytes(text.encode())
            assert len(read(file)) == ROWS
            guessed, stated, theirs = by_turns(
                partial(read, file),
                partial(read, file, "utf-8"),
                partial(pd.read_csv, file, **options),
            )
            show(f"{name}: time against read_csv", guessed / theirs, "×")
            show(f"{name}: the same, with encoding set", stated / theirs, "×")
        file.write_text(clean)
        quarter.write_text(record(ROWS // 4))
        whole, part = by_turns(partial(read, file), partial(read, quarter))
        show("commas: time for a million rows", whole, "s")
        growth = np.log(whole / part) / np.log(4)
        show("exponent of the cost, from 250,000 rows to a million", growth)


if __name__ == "__main__":
    main()
