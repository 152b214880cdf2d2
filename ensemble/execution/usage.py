"""Measuring the time and memory of a computing process, for the record of each part."""

import platform
import re
import resource
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from firnfleet.ensemble.inference.samplers.base import Posterior

Value = TypeVar("Value")

_PACKAGES = ("firnfleet", "numpy", "scipy", "numba", "zarr", "xarray", "pandas", "distributed")


class Meter:
    """Measures the wall time of a process, and how much of it is spent in the model."""

    def __init__(self) -> None:
        self._since = perf_counter()
        self._in_model = 0.0

    def timed(self, model: Callable[..., Value]) -> Callable[..., Value]:
        """Return a function that calls `model`, and counts the time as the model's."""

        def call(*arguments: Any) -> Value:
            began = perf_counter()
            try:
                return model(*arguments)
            finally:
                self._in_model += perf_counter() - began

        return call

    def add_model_time(self, seconds: float) -> None:
        """Count time that the model took in another process."""
        self._in_model += seconds

    @contextmanager
    def carried_in(self, file: Path) -> Iterator[None]:
        """Count the times that earlier processes left in a file, and leave the sums there."""
        with suppress(OSError, ValueError):
            held, in_model = map(float, file.read_text().split())
            self._since, self._in_model = self._since - held, self._in_model + in_model
        try:
            yield
        finally:
            with suppress(OSError):
                file.write_text(f"{perf_counter() - self._since} {self._in_model}")

    def timed_posterior(self, posterior: "Posterior") -> "Posterior":
        """Return a posterior whose density, gradient and outputs are timed as the model."""
        target, details = posterior.target, posterior.details
        return replace(
            posterior,
            target=replace(
                target,
                log_density=self.timed(target.log_density),
                gradient=target.gradient and self.timed(target.gradient),
            ),
            quantities=self.timed(posterior.quantities),
            details=details and self.timed(details),
        )

    def read(self) -> dict[str, Any]:
        """Return the usage since the last reading. Held time includes waiting and writing."""
        now = perf_counter()
        reading = {
            "held_seconds": now - self._since,
            "model_seconds": self._in_model,
            "peak_memory": peak_memory(),
            "versions": package_versions(),
        }
        self._since, self._in_model = now, 0.0
        return reading


def peak_memory() -> int:
    """Return the most bytes held by this process, or by a program that it ran."""
    unit = 1 if sys.platform == "darwin" else 1024
    own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with suppress(OSError):  # Linux counts the parent's memory into ru_maxrss, but not into this
        if found := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            own = int(found[1])
    return unit * max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)


@cache
def package_versions() -> dict[str, str]:
    """Return the versions of the packages that may change the last digits of a result."""
    from importlib import metadata

    return {"python": platform.python_version()} | {p: metadata.version(p) for p in _PACKAGES}
