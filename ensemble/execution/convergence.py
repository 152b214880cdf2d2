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
from firnfleet.ensemble.storage.search import SAMPLE, finished_search, read_group
from firnfleet.ensemble.storage.store import Store

if TYPE_CHECKING:
    from firnfleet.ensemble.model.variables import Array

_PATIENCE = 5  # blocks, before chains may count as stuck
_LEVEL = 0.85  # the ESS is level if two thirds of the draws had this share of it


@dataclass(frozen=True)
class ConvergenceStatus:
    """The diagnostics of the first `draws` draws of `count` chains.

    The chains are `stuck` if more draws up to `most_draws` cannot make them converge.
    """

    count: int
    draws: int
    max_r_hat: float | None
    min_ess: float | None
    converged: bool
    stuck: bool = False
    most_draws: int | None = None

    @classmethod
    def load(cls, file: Path, lengths: ChainLengths) -> Self | None:
        """Return the stored status, if there is one and it applies to these chains."""
        try:
            status = cls(**json.loads(file.read_bytes()))
        except (OSError, ValueError, TypeError):
            return None  # it can always be worked out again
        # After `max_draws` is raised, the old last draw is no place to stop.
        usable = not (lengths.until and status.converged) or status.draws in lengths.boundaries()
        if status.stuck and status.most_draws != lengths.draws:
            usable = False
        return status if status.count == lengths.count and usable else None

    def save(self, file: Path) -> None:
        """Store the status if possible: a merge may be reading a run that it cannot write."""
        with suppress(RunError):
            write_file(file, json.dumps(asdict(self)).encode())


def final_draws(lengths: ChainLengths, status: ConvergenceStatus | None) -> int | None:
    """Return the length at which the chains end, if that is known yet."""
    if not lengths.until:
        return lengths.draws
    if status and (status.converged or status.stuck or status.draws >= lengths.draws):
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
        """Judge the first `draws` draws of all chains.

        Chains that began with a search of the prior must pass two further tests. The rule must also
        hold at two thirds of their length, and they must not lack mass that the search saw.
        """
        from firnfleet.ensemble.inference.diagnostics import worst
        from firnfleet.ensemble.inference.search.missing_mass import LOG_WEIGHT, find_missing_mass

        lengths, rule = self._lengths, self._lengths.until or StoppingRule()
        series = self._read(parts, draws, f"sample_stats/{LOG_WEIGHT}")
        weights = series.pop(LOG_WEIGHT, None)
        self._checked = draws, self._diagnose(series, draws)
        r_hat, ess = worst(list(self._checked[1].values()))
        converged, stuck = rule.holds(r_hat, ess), False
        if ess and (search := finished_search(self._store, self._store.parts())):
            earlier = max((b for b in lengths.boundaries() if 3 * b <= 2 * draws), default=0)
            is_last = not lengths.until or draws == lengths.draws
            if converged and weights is not None:
                sample = read_group(self._store, search[0], SAMPLE)
                converged = not find_missing_mass(sample, {**series, LOG_WEIGHT: weights}, ess)
                stuck = not converged and draws >= _PATIENCE * lengths.block
            if converged and not is_last:
                converged = bool(earlier) and rule.holds(*self._worst(series, earlier))
            elif draws >= _PATIENCE * lengths.block and _is_hopeless(lengths, draws, ess):
                stuck = (self._worst(series, earlier)[1] or 0) > _LEVEL * ess
        self.status = ConvergenceStatus(
            lengths.count, draws, r_hat, ess, converged, stuck, lengths.draws if stuck else None
        )
        self.status.save(self._file)

    def _read(self, parts: list[Part], draws: int, also: str) -> "dict[str, Array]":
        """Return the monitored quantities, and one more array, along (chain, draw, ...)."""
        import numpy as np

        def wanted(name: str) -> bool:
            group, _, variable = name.partition("/")
            return name == also or (group == "posterior" and variable not in self._ignored)

        count, warmup = self._lengths.count, self._lengths.warmup
        series = {}
        for chain in range(count):
            for part, first in cover(parts, chain_stream(chain)):
                first, stop = max(first, warmup), min(part.stop, warmup + draws)
                if first < stop:
                    for name, rows in self._store.read(part, wanted).items():
                        if name not in series:
                            series[name] = np.empty((count, draws, *rows.shape[1:]))
                        kept = rows[first - part.start : stop - part.start]
                        series[name][chain, first - warmup : stop - warmup] = kept
        return {name.partition("/")[2]: each for name, each in series.items()}

    def _diagnose(self, series: "dict[str, Array]", draws: int) -> "dict[str, Array]":
        from firnfleet.ensemble.inference.diagnostics import diagnose

        particles = self._lengths.particles_of(range(draws))
        return {n: diagnose(each[:, :draws], particles=particles) for n, each in series.items()}

    def _worst(self, series: "dict[str, Array]", draws: int) -> tuple[float | None, float | None]:
        from firnfleet.ensemble.inference.diagnostics import worst

        return worst(list(self._diagnose(series, draws).values()))


def _is_hopeless(lengths: ChainLengths, draws: int, ess: float | None) -> bool:
    """Say whether an ESS that grew in step with the draws would still be too small at the last."""
    return bool(lengths.until and ess and ess * lengths.draws / draws < lengths.until.ess)
