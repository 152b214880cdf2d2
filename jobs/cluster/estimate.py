"""How much a run will leave on disk, worked out without running any of it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.control import PART_BYTES
from ensemble.merging.writer import band_rows
from ensemble.plans import task_count
from ensemble.schedule import Lengths
from ensemble.tally import first_layout
from jobs.own_function import OwnFunction
from jobs.run_directory import RunDirectory
from jobs.study import Study

_COPIES = 2  # of every value: one in a part, and one in the result
_VALUE_BYTES = 8
_ARRAY_BYTES = 1000  # the description of an array, in a part or in the result
_STATISTICS = 9  # rows of the group `summary`
_SAMPLER_ARRAYS = 5  # in `sample_stats`: from 2 to 7, by sampler
_BOOKKEEPING_ARRAYS = 3  # `member`, `status` and `error`
_OTHER_FILES, _OTHER_BYTES = 25, 500_000  # the manifest, groups, the report and its figures


@dataclass(frozen=True)
class Estimate:
    """The bytes, before compression, and the files of a finished run.

    `bytes_per_value` is given where the outputs of a user's function are not known yet: each
    number that it returns adds this much.
    """

    bytes: int
    files: int
    bytes_per_value: int | None = None


def estimate(study: Study[Any], run: RunDirectory, workers: int, shares: int) -> Estimate:
    """Estimate a run of `shares` independent processes that have `workers` workers each."""
    sizes = _declared_sizes(study)
    if run.lengths:
        return _chains(list(sizes.values()), run.lengths)
    stored = first_layout([run.store.survey(verify=False)[0]])
    if stored:
        sizes = dict.fromkeys(study.priors, 1) | {k: math.prod(v) for k, v in stored.items()}
    members = run.manifest["members"]
    tasks = min(members, shares * task_count(math.ceil(members / shares), workers, shares))
    size, files = _footprint([*sizes.values(), *[1] * _BOOKKEEPING_ARRAYS], [members], tasks)
    unknown = isinstance(study, OwnFunction) and not stored
    return Estimate(size, files, _COPIES * _VALUE_BYTES * members if unknown else None)


def _chains(sizes: list[int], lengths: Lengths) -> Estimate:
    """Take chains that stop on convergence to run to `max_draws`."""
    stretches = [rows for rows in (lengths.warmup, lengths.draws) if rows] * lengths.count
    blocks = lengths.count * (len(list(lengths.boundaries())) + bool(lengths.warmup))
    return Estimate(*_footprint([*sizes, *[1] * _SAMPLER_ARRAYS], stretches, blocks))


def _footprint(sizes: list[int], stretches: Iterable[int], tasks: int) -> tuple[int, int]:
    """Return bytes and files, for arrays of `sizes` values a row and stretches of so many rows."""
    stretches = list(stretches)
    values = _VALUE_BYTES * sum(sizes) * sum(stretches)
    parts = tasks * math.ceil(values / tasks / PART_BYTES)
    rows = band_rows((size,) for size in sizes)
    bands = sum(math.ceil(stretch / rows) for stretch in stretches)
    summary = _VALUE_BYTES * _STATISTICS * sum(sizes)
    size = _COPIES * values + summary + _ARRAY_BYTES * len(sizes) * (parts + 4) + _OTHER_BYTES
    # An array has a file for each band and one that describes it, and two more in `summary`.
    return size, parts + len(sizes) * (bands + 3) + _OTHER_FILES


def _declared_sizes(study: Study[Any]) -> dict[str, int]:
    """Return the values in each variable. A dimension has the length of the arrays along it."""
    lengths = {
        dim: length
        for array in (*study.observed.values(), *study.coordinates.values())
        for dim, length in zip(array.dims, np.shape(array.values), strict=True)
    }
    return {
        name: math.prod(lengths.get(dim, 1) for dim in variable.dims)
        for name, variable in study.variables.items()
    }
