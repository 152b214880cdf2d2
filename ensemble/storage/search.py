"""How parts hold a run's search of the prior.

Entry R of the stream `search0` is round R. It has the `rows` of its trials, and the `results/` of
every earlier round, so that only the latest is needed. Entry R × `ROUND` + I of `trials0` is the
result of trial I of round R, with its `counts` of calls.

The last entry of `search0` has no trials. Its record has the `outcome` and, unless nothing was
found, its arrays are the `findings/` and the `sample/` that tests the draws.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from firnfleet.ensemble.storage.parts import SEARCH, Part
from firnfleet.ensemble.storage.store import Record, Store

if TYPE_CHECKING:
    from firnfleet.ensemble.model.variables import Array

ROUND = 10**6
FINDINGS, SAMPLE, RESULTS = "findings/", "sample/", "results/"


def latest_round(parts: Iterable[Part]) -> Part | None:
    return max((part for part in parts if part.stream == SEARCH), default=None)


def finished_search(store: Store, parts: Iterable[Part]) -> tuple[Part, Record] | None:
    """Return the part that ends the search, and its record, if `parts` have it."""
    if (part := latest_round(parts)) and "outcome" in (record := store.record(part)):
        return part, record
    return None


def read_group(store: Store, part: Part, prefix: str) -> dict[str, Array]:
    """Read the arrays whose names have a prefix, and return them without it."""
    arrays = store.read(part, lambda name: name.startswith(prefix))
    return {name.removeprefix(prefix): values for name, values in arrays.items()}
