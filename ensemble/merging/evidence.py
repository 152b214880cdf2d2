"""The evidence (marginal likelihood) from tempered populations, with its error and warnings."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import zarr

from firnfleet.ensemble.merging.draws import ChainSource
from firnfleet.ensemble.merging.writer import put
from firnfleet.ensemble.model.variables import Labelled

_WIDEST_SCATTER = 1.5  # of the halves' log evidences


def write_evidence(
    root: zarr.Group, chains: Sequence[ChainSource], stop: int
) -> tuple[dict[str, Any], list[str]]:
    """Write the group `evidence`, for draws below `stop`. Return keys of the summary, and warnings.

    Each half of a population estimates the evidence, so their scatter gives the error.
    """
    records = [
        chain.records[[part for part, first in chain.covering if first < stop][-1]]
        for chain in chains
    ]
    halves = np.array([record["log_evidence"] for record in records])
    scatter = float(halves.std(ddof=1))
    mean = np.logaddexp.reduce(halves, axis=None) - math.log(halves.size)
    group = root.create_group("evidence")
    put(group, "chain", Labelled([chain.number for chain in chains], "1", "Chain", ("chain",)))
    put(group, "by_half", Labelled(halves, "1", "Log evidence of each half", ("chain", "half")))
    put(group, "log_evidence", Labelled(mean, "1", "Log evidence"))
    put(group, "log_evidence_sd", Labelled(scatter / math.sqrt(halves.size), "1", "Its error"))
    warnings = []
    if scatter > _WIDEST_SCATTER:
        warnings.append(
            f"The populations disagree on the log evidence, from {halves.min():.1f} to "
            f"{halves.max():.1f}. Do not rely on it, or on the weights of modes: raise "
            "chains.particles."
        )
    if unmixed := max(record["unmixed"] for record in records):
        warnings.append(
            f"At {unmixed} temperature(s) the particles did not forget where they had been, so "
            "they may have lagged behind, or be caught in modes. Compare a run with more "
            "chains.particles."
        )
    return {"calls_in_a_row": max(record["calls_in_a_row"] for record in records)}, warnings
