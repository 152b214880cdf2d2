"""An estimate of the bytes and files that a run will write, made without running it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from firnfleet.ensemble.execution.control import PART_BYTES
from firnfleet.ensemble.execution.plans import task_count
from firnfleet.ensemble.execution.schedule import ChainLengths
from firnfleet.ensemble.merging.blocks import BlockedArray, block_rows
from firnfleet.ensemble.storage.counts import first_layout
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.starting import CheckedJob
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.own.study import OwnFunction

_COPIES = 2  # of every value: one in a part, and one in the result
_VALUE_BYTES = 8
_ARRAY_BYTES = 1000  # the description of an array, in a part or in the result
_STATISTICS = 9  # rows of the group `summary`
_SAMPLER_ARRAYS = 5  # in `sample_stats`: from 2 to 7, by sampler
_BOOKKEEPING_ARRAYS = 3  # `member`, `status` and `error`
_OTHER_FILES, _OTHER_BYTES = 15, 500_000  # the manifest, groups, the report and its figures


@dataclass(frozen=True)
class Estimate:
    """The bytes, before compression, and the files of a finished run.

    `bytes_per_value` is given where the outputs of a user's function are not known yet: each
    number that it returns adds this much. Chains that stop on convergence are counted to their
    first check, and `at_max_draws` is the most that they can come to.
    """

    bytes: int
    files: int
    bytes_per_value: int | None = None
    at_max_draws: "Estimate | None" = None


def estimate_all(jobs: Sequence[CheckedJob], workers: int, shares: int) -> Estimate:
    """Estimate a run, or add up the runs of its sites, each of which lies within one share."""
    if len(jobs) == 1:
        return estimate(jobs[0].study, jobs[0].run, workers, shares)
    each = [estimate(job.study, job.run, max(1, workers // len(jobs)), 1) for job in jobs]
    longest = _total([found.at_max_draws or found for found in each])
    is_open = any(found.at_max_draws for found in each)
    return replace(_total(each), at_max_draws=longest if is_open else None)


def _total(each: Sequence[Estimate]) -> Estimate:
    per_value = sum(found.bytes_per_value or 0 for found in each) or None
    return Estimate(sum(e.bytes for e in each), sum(e.files for e in each), per_value)


def estimate(study: Study[Any], run: RunDirectory, workers: int, shares: int) -> Estimate:
    """Estimate a run of `shares` independent processes that have `workers` workers each."""
    if not (lengths := run.lengths):
        return _sweep(study, run, workers, shares)
    longest = _chains(study, lengths)
    if not lengths.until:
        return longest
    shortest = _chains(study, replace(lengths, draws=lengths.boundary_after(0)))
    return replace(shortest, at_max_draws=longest)


def _sweep(study: Study[Any], run: RunDirectory, workers: int, shares: int) -> Estimate:
    """Take the outputs from a stored member if there is one, and else as the study declares."""
    sizes, members = _declared_sizes(study), run.size
    if stored := first_layout([run.store.read_records(run.store.parts()[:1], verify=False)[0]]):
        shapes = {**{name: prior.shape for name, prior in study.priors.items()}, **stored}
        sizes = {name: math.prod(shape) for name, shape in shapes.items()}
    tasks = min(members, shares * task_count(math.ceil(members / shares), workers, shares))
    found = _footprint(study, [*sizes.values()], _BOOKKEEPING_ARRAYS, [members], tasks)
    if isinstance(study, OwnFunction) and not stored:
        return replace(found, bytes_per_value=_COPIES * _VALUE_BYTES * members)
    return found


def _chains(study: Study[Any], lengths: ChainLengths) -> Estimate:
    sizes = [*_declared_sizes(study).values()]
    stretches = [rows for rows in (lengths.warmup, lengths.draws) if rows] * lengths.count
    blocks = len(list(lengths.boundaries())) + bool(lengths.warmup)
    return _footprint(study, sizes, _SAMPLER_ARRAYS, stretches, lengths.count * blocks)


def _footprint(
    study: Study[Any], summarised: list[int], others: int, stretches: list[int], tasks: int
) -> Estimate:
    """Estimate a run of `tasks` tasks, whose arrays are written in `stretches` of rows.

    `summarised` has the values in a row of each variable. `others` counts further arrays, which
    have one value a row and no statistics.
    """
    sizes = [*summarised, *[1] * others]
    values = _VALUE_BYTES * sum(sizes) * sum(stretches)
    parts = tasks * math.ceil(values / tasks / PART_BYTES)
    rows = block_rows([(size,) for size in sizes], None if study.job.chains else stretches[0])
    blocks = sum(math.ceil(stretch / rows) for stretch in stretches)
    summary = _VALUE_BYTES * _STATISTICS * sum(sizes)
    size = _COPIES * values + summary + _ARRAY_BYTES * len(sizes) * (parts + 4) + _OTHER_BYTES
    cut = (BlockedArray.cut(Path(), float, (sum(stretches),), (size,), rows) for size in summarised)
    # An array has one file of metadata and one for each block of rows. Its copies in `summary` and
    # `counts` have one of metadata and one for each block of columns.
    arrays = len(sizes) * (1 + blocks) + 2 * sum(1 + len(each.column_blocks()) for each in cut)
    arrays += 2 * len(study.observed) + 5 * len(study.coordinates)
    return Estimate(size, parts + arrays + _OTHER_FILES)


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
