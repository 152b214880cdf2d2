"""How parts hold a population of N particles.

Population C has three streams. Entry R of `stageC` is its stage R: the arrays `particles` (with the
number of each one's noise, then its origin) and `mixture/HALF`, and the rest in the record's
`stage`. Entry R N + I of `particlesC` is particle I after that stage's moves: a row of `trails`
and of `notes` (the rest of `Moved`, then the counts), and in a sweep of `state/derived/`.
`chainC` holds the draws as any chain does: entry S N + I is particle I after sweep S.

A stage's record carries the `counts` and the `first` failures that no draw has yet been given.
"""

from dataclasses import fields
from typing import Any

import numpy as np

from firnfleet.ensemble.execution.stepping import Arrays
from firnfleet.ensemble.inference.proposals.mixture import Mixture
from firnfleet.ensemble.inference.tempering import Stage
from firnfleet.ensemble.model.variables import Array
from firnfleet.ensemble.storage.store import Record

_ARRAYS = ("particles", "origins", "mixtures")


def pack_stage(stage: Stage, noise: Array) -> tuple[Arrays, dict[str, Any]]:
    """Return the arrays of a stage, and its plain numbers."""
    arrays = {"particles": np.column_stack([stage.particles, noise, stage.origins])}
    arrays |= {f"mixture/{half}": mixture.pack() for half, mixture in enumerate(stage.mixtures)}
    return arrays, {f.name: getattr(stage, f.name) for f in fields(stage) if f.name not in _ARRAYS}


def unpack_stage(arrays: Arrays, record: Record) -> tuple[Stage, Array]:
    """Undo `pack_stage`."""
    table = arrays["particles"]
    width = table.shape[1] // 2
    first, second = (Mixture.unpack(arrays[f"mixture/{half}"], width - 1) for half in (0, 1))
    particles, origins = table[:, :width].copy(), table[:, width + 1 :].copy()
    return Stage(particles, origins, (first, second), **record["stage"]), table[:, width].copy()
