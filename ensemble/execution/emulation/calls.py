"""The stored calls of the emulator: where they were made, and their residuals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from firnfleet.ensemble.design.designs import Columns
from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.inference.emulation.rounds import Round
from firnfleet.ensemble.inference.inverse.observed_outputs import ObservedOutput, all_residuals
from firnfleet.ensemble.model.variables import Array
from firnfleet.ensemble.storage.layouts import unpack
from firnfleet.ensemble.storage.parts import MEMBERS, Part, cover
from firnfleet.ensemble.storage.rounds import STATE, current_round
from firnfleet.ensemble.storage.search import read_group
from firnfleet.ensemble.storage.store import DamagedPart, Store


@dataclass
class StoredCalls:
    """Reads the calls of the run in `store`."""

    store: Store
    joint: JointPrior
    observed: Sequence[ObservedOutput]
    _points: Array = field(default_factory=lambda: np.empty((0, 0)))

    def points(self, stop: int) -> Array:
        """Return the normal scores of the calls below `stop`."""
        if stop > len(self._points):
            latest = current_round(self.store, self.store.parts())
            if stop > latest.calls.stop:
                raise DamagedPart(f"A round of the emulator has gone from {self.store.directory}.")
            self._points = self.store.read(latest.part, "points".__eq__)["points"]
        return self._points[:stop]

    def columns(self, start: int, stop: int) -> Columns:
        """Return the parameters of a range of calls, as a `Design` does."""
        rows = [self.joint.values_at(point) for point in self.points(stop)[start:]]
        return {name: np.array([row[name] for row in rows]) for name in self.joint.priors}

    def round(self, part: Part) -> tuple[Round, int]:
        """Return a stored round, and the number of calls up to its end."""
        stored = current_round(self.store, [part])
        points = self.points(stored.calls.stop)[stored.calls.start :]
        return Round(points, read_group(self.store, part, STATE), stored.is_last), stored.calls.stop

    def residuals(self, parts: Iterable[Part], stop: int) -> Array:
        """Return a row for each call below `stop`: NaN if it failed, or `parts` lack it."""
        rows = np.full((stop, sum(each.places.size for each in self.observed)), np.nan)
        for part, _ in cover(parts, MEMBERS):
            if part.stop <= stop:
                rows[part.start : part.stop] = self.residuals_in(part)
        return rows

    def residuals_in(self, part: Part) -> Array:
        """Return the rows of one part. Raise `InputError` if its outputs cannot be compared."""
        arrays = self.store.read(part)
        for name, column in self.columns(part.start, part.stop).items():
            if not np.allclose(arrays[f"parameters/{name}"], column, 1e-9, 1e-9 * column.std()):
                self.store.set_aside(part)
                raise DamagedPart(
                    f"The {part} belong to a round that has been made anew, and are set aside. "
                    "The same command computes them again."
                )
        failed = np.full(sum(each.places.size for each in self.observed), np.nan)
        calls = unpack(arrays, self.store.record(part))
        return np.array([failed if c is None else all_residuals(self.observed, c) for c in calls])
