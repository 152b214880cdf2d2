"""Choosing the members or chains that go into a result, with warnings of what is left out."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.convergence import ConvergenceMonitor
from firnfleet.ensemble.merging.draws import ChainSource
from firnfleet.ensemble.merging.executors import Executor
from firnfleet.ensemble.merging.members import SweepSource
from firnfleet.ensemble.storage.parts import MEMBERS, Part, chain_stream, cover, gaps, overlapping
from firnfleet.ensemble.storage.store import DamagedPart, Record, Store
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.resuming import SIZES, differences, list_differences
from firnfleet.jobs.runs.stored_result import LesserResult, has_lost, whole_result
from firnfleet.jobs.terminal.messages import name_some

_PARTS_IN_A_STEP = 1000
_MAY_DIFFER = (
    *SIZES,
    "seed",
    "sweep.time_limit",
    "chains.until.",
    "chains.block",
    "chains.start",
    "chains.on_error",
    "chains.time_limit",
)


@dataclass(frozen=True)
class ListedRun:
    """A run, the records of its parts, and the number of its first member or chain."""

    run: RunDirectory
    records: Mapping[Part, Record]
    offset: int
    monitor: ConvergenceMonitor | None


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
    sizes: dict[int, int] = {}
    for run in runs:
        changed = {
            k: v for k, v in differences(runs[0], run).items() if not k.startswith(_MAY_DIFFER)
        }
        code = [key for key in changed if key == "study" or key.startswith("module.")]
        names = {each.job["study"].rpartition(":")[2] for each in (run, runs[0])}
        if accept_edits and changed and code == [*changed] and len(names) == 1:
            messages.warnings.append(f"The code of {run.path} differs from that of {runs[0].path}.")
        elif changed:
            raise InputError(
                f"{run.path} ran a different job from {runs[0].path}:\n{list_differences(changed)}"
                "\nRuns that are merged may differ only in their seeds and their lengths."
            )
        _refuse_other_version(runs[0], run)
        sizes[run.job["seed"]] = max(run.size, sizes.get(run.job["seed"], 0))

    listed: list[ListedRun] = []
    for run in runs:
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
        earlier_seeds = list(sizes)[: list(sizes).index(run.job["seed"])]
        offset = sum(sizes[seed] for seed in earlier_seeds)
        monitor = (known.monitor or run.monitor()) if run.lengths else None
        listed.append(ListedRun(run, records, offset, monitor))
        for other in listed[:-1]:
            _refuse_repeats(other, listed[-1])
    return listed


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
    if whole and has_lost(whole, [(each.run, each.records) for each in runs], drop):
        damage = "".join(f"\n  {warning}" for warning in messages.warnings[:4])
        raise LesserResult(
            f"{out} is whole, and was left as it is: parts that it was made from are missing or "
            f"damaged.{damage}\n`firnfleet run` computes them again. To merge what is left, give "
            "another --out, or --force."
        )


def choose_members(runs: Sequence[ListedRun], messages: MergeMessages) -> list[SweepSource]:
    """Take every stored member."""
    missing: list[Part] = []
    for offset in sorted({each.offset for each in runs}):
        alike = [each for each in runs if each.offset == offset]
        whole = Part(MEMBERS, 0, max(each.run.size for each in alike))
        absent = gaps([part for each in alike for part in each.records], whole)
        missing += [Part(MEMBERS, offset + gap.start, offset + gap.stop) for gap in absent]
    if not any(each.records for each in runs):
        raise InputError("No member has finished yet, so there is nothing to merge.")
    if missing:
        count = sum(gap.length for gap in missing)
        messages.unfinished(
            f"The run is unfinished: {count} members are missing ({name_some(missing)})."
        )
    return [SweepSource(each.run.store, each.records, each.offset) for each in runs]


def choose_chains(
    runs: Sequence[ListedRun], drop: Collection[int], messages: MergeMessages
) -> tuple[list[ChainSource], int]:
    """Return the chains to merge, and the number of draws that they all have."""
    chains: dict[int, tuple[int, bool, ChainSource]] = {}
    for each in runs:
        lengths, monitor = each.run.lengths, each.monitor
        assert lengths and monitor
        monitor.catch_up(each.records)
        for chain, drawn in enumerate(lengths.drawn(each.records)):
            source = ChainSource(
                each.run.store, each.records, chain_stream(chain), each.offset + chain
            )
            if source.number not in chains or drawn > chains[source.number][0]:
                end = monitor.final or lengths.draws
                chains[source.number] = min(drawn, end), drawn >= end, source
    if unknown := sorted(set(drop) - set(chains)):
        raise InputError(
            f"--drop-chain: there is no chain {unknown[0]}; they are 0 to {max(chains)}."
        )
    if drop:
        messages.notes.append(f"Dropped on request: chain {_join(sorted(set(drop)))}.")
    chains = {number: chains[number] for number in sorted(chains) if number not in drop}
    if unfinished := [number for number, (_, finished, _) in chains.items() if not finished]:
        messages.unfinished(f"The run is unfinished: chain {_join(unfinished)} must go further.")
    drawn_by = {number: drawn for number, (drawn, _, _) in chains.items() if drawn > 0}
    if not drawn_by:
        raise InputError("No chain that is wanted has a draw past its warm-up: nothing to merge.")
    if warming := [number for number in chains if number not in drawn_by]:
        messages.warnings.append(f"Left out, with no draws past warm-up: chain {_join(warming)}.")
    common = min(drawn_by.values())
    if common < max(drawn_by.values()):
        messages.notes.append(
            f"The chains have {common} to {max(drawn_by.values())} draws, and all are cut to the "
            f"shortest, chain {min(drawn_by, key=drawn_by.__getitem__)}."
        )
    return [chains[number][2] for number in drawn_by], common


def _refuse_other_version(first: RunDirectory, second: RunDirectory) -> None:
    one, other = first.manifest, second.manifest
    if (one.study_version, one.sampler_version) != (other.study_version, other.sampler_version):
        raise InputError(
            f"{first.path} and {second.path} were made by different versions of the study or the "
            f"sampler (firnfleet {one.release} and {other.release}). Merge each alone."
        )


def _refuse_repeats(first: ListedRun, second: ListedRun) -> None:
    if first.offset != second.offset:
        return
    streams = {part.stream for part in first.records if not part.is_of_search} - {MEMBERS}
    held = overlapping([part for part, _ in cover(first.records, MEMBERS)])
    for part in second.records:
        if held(part) if part.stream == MEMBERS else part.stream in streams:
            raise InputError(
                f"{first.run.path} and {second.run.path} have the same seed, "
                f"{first.run.job['seed']}, so they repeat one random stream ({part}) and would "
                "count it twice. Merge runs with different seeds."
            )


def _join(numbers: Sequence[int]) -> str:
    return ", ".join(map(str, numbers))
