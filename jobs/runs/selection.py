"""Listing the runs of a merge, and choosing their members, with warnings of what is left out."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from pathlib import Path

from firnfleet.ensemble.design.designs import EXTENSIBLE
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.convergence import ConvergenceMonitor
from firnfleet.ensemble.merging.executors import Executor
from firnfleet.ensemble.merging.members import SweepSource
from firnfleet.ensemble.storage.parts import MEMBERS, Part, cover, gaps, overlapping
from firnfleet.ensemble.storage.store import DamagedPart, Record, Store
from firnfleet.jobs.runs.compatibility import check_alike
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.merged_run import MergedRun, runs_in
from firnfleet.jobs.runs.stored_result import LesserResult, has_lost, whole_result
from firnfleet.jobs.terminal.messages import name_some

_PARTS_IN_A_STEP = 1000


@dataclass(frozen=True)
class ListedRun:
    """A run, the records of its parts, and the number of its first member or chain.

    A result may hold several runs, so `offsets` has that number for every seed of the merge.
    """

    run: RunDirectory
    records: Mapping[Part, Record]
    offset: int
    monitor: ConvergenceMonitor | None
    offsets: Mapping[int, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Known:
    """The records and the convergence monitor that the caller of a merge has already."""

    records: Mapping[Part, Record] = field(default_factory=dict)
    monitor: ConvergenceMonitor | None = None


@dataclass
class MergeMessages:
    """What the user must be told about a merge."""

    complete: bool = True
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def unfinished(self, warning: str) -> None:
        self.complete = False
        self.warnings.append(warning)


def list_runs(
    runs: Sequence[RunDirectory],
    known: Known,
    executor: Executor,
    messages: MergeMessages,
    *,
    verify: bool,
    accept_edits: bool,
) -> list[ListedRun]:
    """Check that runs belong together, read their records, and number their members or chains.

    Runs with one seed share their numbers, so that shares of one job fit together.
    """
    notes, warnings = check_alike(runs, accept_edits)
    messages.notes += notes
    messages.warnings += warnings
    sizes: dict[int, int] = {}
    for entry, size in (held for run in runs for held in runs_in(run)):
        sizes[entry["seed"]] = max(size, sizes.get(entry["seed"], 0))
    offsets = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))

    listed: list[ListedRun] = []
    for run in runs:
        if isinstance(run, MergedRun):
            listed.append(ListedRun(run, {}, offsets[run.job["seed"]], None, offsets))
            continue
        found = dict({} if verify else known.records)
        parts = run.store.parts()
        read, damage = read_records(
            run.store, [p for p in parts if p not in found], executor, verify
        )
        found |= read
        messages.warnings += [
            f"{why} It is left out; `run` recomputes it." for why in damage.values()
        ]
        records = {part: found[part] for part in parts if part in found}
        monitor = (known.monitor or run.monitor()) if run.lengths else None
        listed.append(ListedRun(run, records, offsets[run.job["seed"]], monitor, offsets))
    return listed


def is_pooled(runs: Sequence[ListedRun]) -> bool:
    """Say whether a merge is of anything but one run directory."""
    return len(runs) > 1 or isinstance(runs[0].run, MergedRun)


def results_apart(runs: Sequence[ListedRun]) -> Iterator[MergedRun]:
    """Yield the results whose totals can be added, since no other source has given their seeds."""
    seeds = {each.run.job["seed"] for each in runs if not isinstance(each.run, MergedRun)}
    for run in (each.run for each in runs if isinstance(each.run, MergedRun)):
        if seeds.isdisjoint(own := {entry["seed"] for entry in run.provenance["runs"]}):
            seeds |= own
            yield run


def read_records(
    store: Store, parts: Sequence[Part], executor: Executor, verify: bool
) -> tuple[dict[Part, Record], dict[Part, str]]:
    """Call `Store.read_records` in parallel."""
    size = max(1, min(_PARTS_IN_A_STEP, -(-len(parts) // executor.size)))
    steps = [parts[first : first + size] for first in range(0, len(parts), size)]
    records: dict[Part, Record] = {}
    damage: dict[Part, str] = {}
    for sound, damaged in executor.map(partial(store.read_records, verify=verify), steps):
        records |= sound
        damage |= damaged
    return records, damage


def verify_unused(
    runs: Sequence[ListedRun], used: set[tuple[Store, Part]], executor: Executor
) -> None:
    """Raise `DamagedPart` for any part that the merge had no need to read, and is not sound."""
    for each in runs:
        store = each.run.store
        unused = [part for part in each.records if (store, part) not in used]
        for reason in read_records(store, unused, executor, verify=True)[1].values():
            raise DamagedPart(reason)


def refuse_lesser(
    out: Path, runs: Sequence[ListedRun], drop: Collection[int], messages: MergeMessages
) -> None:
    """Keep a whole result at `out` if parts that it was made from are missing or damaged."""
    whole = whole_result(out)
    in_parts = [(each.run, each.records) for each in runs if not isinstance(each.run, MergedRun)]
    if whole and has_lost(whole, in_parts, drop):
        damage = "".join(f"\n  {warning}" for warning in messages.warnings[:4])
        raise LesserResult(
            f"{out} is whole, and was left as it is: parts that it was made from are missing or "
            f"damaged.{damage}\n`firnfleet run` computes them again. To merge what is left, give "
            "another --out, or --force."
        )


def choose_members(runs: Sequence[ListedRun], messages: MergeMessages) -> list[SweepSource]:
    """Take every stored member once."""
    sources: list[SweepSource] = []
    missing: list[Part] = []
    for offset in sorted({each.offset for each in runs}):
        alike = [each for each in runs if each.offset == offset]
        whole = Part(MEMBERS, 0, max(each.run.size for each in alike))
        sources += (chosen := _members_once(alike, messages))
        absent = gaps([part for each in chosen for part in each.records], whole)
        missing += [Part(MEMBERS, offset + gap.start, offset + gap.stop) for gap in absent]
    if not any(each.records for each in runs):
        raise InputError("No member has finished yet, so there is nothing to merge.")
    if missing:
        count = sum(gap.length for gap in missing)
        messages.unfinished(
            f"The run is unfinished: {count} members are missing ({name_some(missing)})."
        )
    return sources


def note_repeats(what: str, messages: MergeMessages) -> None:
    """Say that members or chains were found more than once."""
    messages.notes.append(
        f"Runs with the same seed repeat each other, so {what} counted once, from the longest. "
        "For more, give each run another seed, as with --set seed=2."
    )


def _members_once(runs: Sequence[ListedRun], messages: MergeMessages) -> list[SweepSource]:
    """Take the parts of runs with one seed, the fullest run first, unless they repeat a member."""
    size = max(each.run.size for each in runs)
    design = runs[0].run.job.get("sweep", {}).get("design")
    if design not in (None, *EXTENSIBLE) and any(each.run.size < size for each in runs):
        runs = [each for each in runs if each.run.size == size]
        messages.warnings.append(
            f"Of the {design} designs with seed {runs[0].run.job['seed']}, only the largest is "
            "kept, since they share their random numbers. Give each run another seed."
        )
    sources: list[SweepSource] = []
    for each in sorted(runs, key=lambda each: -_stored_members(each.records)):
        held = overlapping([p for p, _ in cover((p for s in sources for p in s.records), MEMBERS)])
        new = {part: record for part, record in each.records.items() if not held(part)}
        if len(new) < len(each.records):
            note_repeats("members that several have are", messages)
        sources.append(SweepSource(each.run.store, new, each.offset))
    return sources


def _stored_members(parts: Collection[Part]) -> int:
    return sum(part.stop - first for part, first in cover(parts, MEMBERS))
