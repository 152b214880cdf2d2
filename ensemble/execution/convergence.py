"""Convergence checks of stored chains. They use whole blocks only, so a rerun stops alike."""

import json
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.execution.schedule import ChainLengths, StoppingRule
from firnfleet.ensemble.storage.durable import write_file
from firnfleet.ensemble.storage.parts import Part, chain_stream, cover
from firnfleet.ensemble.storage.store import Store

if TYPE_CHECKING:
    from firnfleet.ensemble.model.variables import Array


@dataclass(frozen=True)
class ConvergenceStatus:
    """The diagnostics of the first `draws` draws of `count` chains."""

    count: int
    draws: int
    max_r_hat: float | None
    min_ess: float | None
    converged: bool

    @classmethod
    def load(cls, file: Path, lengths: ChainLengths) -> Self | None:
        """Return the stored status, if there is one and it applies to these chains."""
        try:
            status = cls(**json.loads(file.read_bytes()))
        except (OSError, ValueError, TypeError):
            return None  # it can always be worked out again
        # After `max_draws` is raised, the old last draw is no place to stop.
        usable = not (lengths.until and status.converged) or status.draws in lengths.boundaries()
        return status if status.count == lengths.count and usable else None

    def save(self, file: Path) -> None:
        """Store the status if possible: a merge may be reading a run that it cannot write."""
        with suppress(RunError):
            write_file(file, json.dumps(asdict(self)).encode())


def final_draws(lengths: ChainLengths, status: ConvergenceStatus | None) -> int | None:
    """Return the length at which the chains end, if that is known yet."""
    if not lengths.until:
        return lengths.draws
    if status and (status.converged or status.draws >= lengths.draws):
        return status.draws
    return None


class ConvergenceMonitor:
    """Checks the chains of a store at each boundary in turn, and keeps the latest status."""

    def __init__(
        self, store: Store, lengths: ChainLengths, ignored: Collection[str], file: Path
    ) -> None:
        self._checked: tuple[int, dict[str, Array]] = (0, {})
        self.status = ConvergenceStatus.load(file, lengths)
        self._store, self._lengths, self._ignored, self._file = store, lengths, ignored, file

    @property
    def final(self) -> int | None:
        return final_draws(self._lengths, self.status)

    def diagnostics_of(self, draws: int) -> "dict[str, Array]":
        """Return each quantity's R-hat and ESS from the last check, if it was of `draws` draws."""
        checked, found = self._checked
        return found if checked == draws else {}

    def catch_up(self, parts: Iterable[Part]) -> None:
        """Check every boundary that all the chains have passed, until the final length is known."""
        parts = list(parts)
        common = min(self._lengths.drawn(parts))
        while self.final is None:
            boundary = self._lengths.boundary_after(self.status.draws if self.status else 0)
            if boundary > common:
                return
            self.check(parts, boundary)

    def check(self, parts: list[Part], draws: int) -> None:
        """Work out R-hat and ESS for the first `draws` draws of all chains."""
        import numpy as np

        from firnfleet.ensemble.inference.diagnostics import diagnose, worst

        count, warmup = self._lengths.count, self._lengths.warmup
        series = {}
        for chain in range(count):
            for part, first in cover(parts, chain_stream(chain)):
                first, stop = max(first, warmup), min(part.stop, warmup + draws)
                if first < stop:
                    for name, rows in self._store.read(part, self._monitored).items():
                        if name not in series:
                            series[name] = np.empty((count, draws, *rows.shape[1:]))
                        kept = rows[first - part.start : stop - part.start]
                        series[name][chain, first - warmup : stop - warmup] = kept
        particles = self._lengths.particles_of(range(draws))
        found = {
            name.partition("/")[2]: diagnose(each, particles=particles)
            for name, each in series.items()
        }
        self._checked = draws, found
        r_hat, ess = worst(list(found.values()))
        converged = (self._lengths.until or StoppingRule()).holds(r_hat, ess)
        self.status = ConvergenceStatus(count, draws, r_hat, ess, converged)
        self.status.save(self._file)

    def _monitored(self, name: str) -> bool:
        group, _, variable = name.partition("/")
        return group == "posterior" and variable not in self._ignored
