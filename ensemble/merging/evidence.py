"""The evidence (marginal likelihood) from tempered populations, with its error and warnings."""

import math
from collections.abc import Mapping

import numpy as np
import zarr

from firnfleet.ensemble.merging.writer import put
from firnfleet.ensemble.model.variables import Labelled
from firnfleet.ensemble.storage.store import Record

_WIDEST_SCATTER = 1.5  # of the halves' log evidences


def write_evidence(root: zarr.Group, records: Mapping[int, Record]) -> list[str]:
    """Write the group `evidence` from each population's record, by its number. Return warnings.

    Each half of a population estimates the evidence, so their scatter gives the error.
    """
    halves = np.array([record["log_evidence"] for record in records.values()])
    scatter = float(halves.std(ddof=1))
    mean = np.logaddexp.reduce(halves, axis=None) - math.log(halves.size)
    group = root.create_group("evidence")
    put(group, "chain", Labelled(list(records), "1", "Chain", ("chain",)))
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
    if unmixed := max(record["unmixed"] for record in records.values()):
        warnings.append(
            f"At {unmixed} temperature(s) the particles did not forget where they had been, so "
            "they may have lagged behind, or be caught in modes. Compare a run with more "
            "chains.particles."
        )
    return warnings
