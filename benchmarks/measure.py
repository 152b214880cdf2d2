"""What the benchmarks share: clocks, the real data, and one way to print a figure."""

import statistics
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from benchmarks.real_data import DATA, HAS_DATA, NO_DATA
from firnfleet.ensemble.execution.environment import keep_freed_memory

WITH_BYTECODE = {"PYTHONDONTWRITEBYTECODE": ""}
"""Lets a timed command keep its bytecode, as an installed package has, whatever the shell says."""


def shared() -> Path:
    """Return the folder of real data, or end the benchmark if it is absent."""
    if not HAS_DATA:
        print(f"Skipped: {NO_DATA}.")
        raise SystemExit(0)
    return DATA


def cpu_seconds(function: Callable[[], object], repeats: int = 5) -> float:
    """Return the least CPU time that this process spends on one call of `function`."""
    keep_freed_memory()  # as a worker does
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def show(label: str, value: float, units: str = "") -> None:
    """Print one figure."""
    print(f"{label:<68}{value:>12.4g} {units}", flush=True)


def show_spread(label: str, values: Iterable[float], units: str = "") -> None:
    """Print the median of repeats, and their range."""
    repeats = sorted(values)
    spread = f"({repeats[0]:.4g} to {repeats[-1]:.4g} in {len(repeats)} repeats)"
    show(label, statistics.median(repeats), f"{units} {spread}".strip())
