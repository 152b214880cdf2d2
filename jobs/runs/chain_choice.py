"""Choosing the chains of a result and their draws, with warnings of what is left out."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.merging.chain_sources import ChainInParts, ChainSource
from firnfleet.ensemble.merging.draws import Piece
from firnfleet.ensemble.merging.pieces import plan_pieces
from firnfleet.ensemble.merging.result_chains import ChainInResult
from firnfleet.ensemble.storage.parts import chain_stream
from firnfleet.jobs.runs.merged_run import MergedRun, runs_in, settings
from firnfleet.jobs.runs.selection import ListedRun, MergeMessages, is_pooled, note_repeats

SOURCE_CHAIN = "source_chain"
"""The coordinate that says which chain each piece came from."""


@dataclass(frozen=True)
class Trim:
    """What to leave out of chains."""

    burn: int = 0
    thin: int = 1
    drop_chains: Collection[int] = ()


WHOLE = Trim()


@dataclass(frozen=True)
class Chain:
    """A chain of one of the `listed` runs, and the `iterations` of its source that are wanted.

    `draws` are the same as its sampler counted them, after the warm-up.
    """

    listed: ListedRun
    source: ChainSource
    settings: dict[str, Any]
    finished: bool
    iterations: range
    draws: range
    pieces: int = 1

    @property
    def number(self) -> int:
        return self.source.number

    @property
    def particles(self) -> Sequence[int]:
        """The particle that gave each draw. In a Markov chain, each draw stands alone."""
        size = self.settings.get("particles")
        return [draw % size for draw in self.draws] if size else self.draws

    def cut(self, kept: slice) -> "Chain":
        some = self.iterations[kept]  # which may stop up to a step beyond them
        iterations = range(some.start, min(some.stop, self.iterations.stop), some.step)
        return replace(self, iterations=iterations, draws=self.draws[kept])

    def provenance(self) -> dict[str, Any]:
        """Return what a later merge must know of it."""
        return {
            "number": self.number,
            "pieces": self.pieces,
            "first": self.draws.start,
            "every": self.draws.step,
            "settings": self.settings,
            "from_parts": isinstance(self.source, ChainInParts),
        }


def choose_chains(runs: Sequence[ListedRun], trim: Trim, messages: MergeMessages) -> list[Chain]:
    """Return the chains to merge, trimmed, and each cut to a whole number of equal pieces."""
    found, drop = _each_once(runs, messages), trim.drop_chains
    if unknown := sorted(set(drop) - set(found)):
        raise InputError(
            f"--drop-chain: there is no chain {unknown[0]}; they are 0 to {max(found)}."
        )
    if drop:
        messages.notes.append(f"Dropped on request: chain {', '.join(map(str, sorted({*drop})))}.")
    wanted = [found[number] for number in sorted(found) if number not in drop]
    if unfinished := _join(chain for chain in wanted if not chain.finished):
        messages.unfinished(f"The run is unfinished: chain {unfinished} must go further.")
    if not (chains := [chain for chain in wanted if chain.draws]):
        raise InputError("No chain that is wanted has a draw past its warm-up: nothing to merge.")
    if warming := _join(chain for chain in wanted if not chain.draws):
        messages.warnings.append(f"Left out, with no draws past warm-up: chain {warming}.")
    if not is_pooled(runs):
        chains = _cut_to_shortest(chains, messages)
    if trim.burn >= (most := max(len(chain.draws) for chain in chains)):
        raise InputError(f"--burn {trim.burn} leaves nothing of the chains' {most} draws.")
    return _split([chain.cut(slice(trim.burn, None, trim.thin)) for chain in chains], messages)


def pieces_of(chains: Sequence[Chain]) -> list[Piece]:
    """Return the chains of the result. If any chain is split, they are numbered anew."""
    size = len(chains[0].draws) // chains[0].pieces
    pieces = [
        Piece(chain.source, chain.iterations[start : start + size], chain.number)
        for chain in chains
        for start in range(0, len(chain.draws), size)
    ]
    if len(pieces) == len(chains):
        return pieces
    return [piece._replace(number=number) for number, piece in enumerate(pieces)]


def _each_once(runs: Sequence[ListedRun], messages: MergeMessages) -> dict[int, Chain]:
    """Return the longest chain of each number. Parts have more to tell than a result."""
    found = [chain for each in runs for chain in _chains_of(each)]
    found.sort(key=lambda c: (-len(c.draws), not c.finished, isinstance(c.source, ChainInResult)))
    chains: dict[int, Chain] = {}
    repeats = [c for c in found if chains.setdefault(c.number, c) is not c and c.draws]
    if repeats:
        note_repeats(f"a chain that several have ({_join(repeats)}) is", messages)
    if others := [chain for chain in repeats if chain.settings != chains[chain.number].settings]:
        messages.warnings.append(
            f"{sum(len(chain.draws) for chain in others)} draws of chain {_join(others)} are left "
            "out. They were made with other settings, but from the same seed as those that are "
            "kept, so are not independent of them."
        )
    return chains


def _chains_of(listed: ListedRun) -> Iterator[Chain]:
    run = listed.run
    if isinstance(run, MergedRun):
        yield from _chains_of_result(listed, run)
        return
    lengths, monitor = run.lengths, listed.monitor
    assert lengths and monitor
    monitor.catch_up(listed.records)
    end, warmup = monitor.final or lengths.draws, lengths.warmup
    for chain, drawn in enumerate(lengths.drawn(listed.records)):
        number, draws = listed.offset + chain, range(min(drawn, end))
        source = ChainInParts(run.store, listed.records, chain_stream(chain), number, warmup)
        iterations = range(warmup, warmup + len(draws))
        yield Chain(listed, source, settings(run), drawn >= end, iterations, draws)


def _chains_of_result(listed: ListedRun, run: MergedRun) -> Iterator[Chain]:
    """Join the pieces of each chain again, and number it by its seed."""
    size, warmup, row = run.summary["draws"], run.warmup, 0
    numbers = {
        entry["first"] + chain: listed.offsets[entry["seed"]] + chain
        for entry, count in runs_in(run)
        for chain in range(count)
    }
    for chain in run.chains:
        rows = range(row, row := row + chain["pieces"])
        number, population = numbers[chain["number"]], run.population(chain["number"])
        source = ChainInResult(run.path, rows, size, number, warmup, run.shapes, population)
        iterations, first, every = range(warmup, source.length), chain["first"], chain["every"]
        draws = range(first, first + every * len(iterations), every)
        yield Chain(listed, source, chain["settings"], run.summary["complete"], iterations, draws)


def _cut_to_shortest(chains: Sequence[Chain], messages: MergeMessages) -> list[Chain]:
    lengths = [len(chain.draws) for chain in chains]
    if (common := min(lengths)) < max(lengths):
        messages.notes.append(
            f"The chains have {common} to {max(lengths)} draws, and all are cut to the "
            f"shortest, chain {chains[lengths.index(common)].number}."
        )
    return [chain.cut(slice(common)) for chain in chains]


def _split(chains: Sequence[Chain], messages: MergeMessages) -> list[Chain]:
    size, most = plan_pieces([len(chain.draws) for chain in chains])
    if short := _join(chain for chain in chains if len(chain.draws) < size):
        messages.warnings.append(
            f"Left out, with too few draws to cut the others to: chain {short}. The diagnostics "
            "do not cover what is left out."
        )
    chains = [chain for chain in chains if len(chain.draws) >= size]
    if most == 1:
        return _cut_to_shortest(chains, messages)
    lengths = [len(chain.draws) for chain in chains]
    counts = [length // size for length in lengths]
    messages.notes.append(
        f"The {len(chains)} chains have {min(lengths)} to {max(lengths)} draws, and are split into "
        f"{sum(counts)} pieces of {size}, which keep {size * sum(counts)} of {sum(lengths)} draws. "
        f"{SOURCE_CHAIN} gives the chain of each piece, as warnings and --drop-chain number it."
    )
    pairs = zip(chains, counts, strict=True)
    return [replace(chain.cut(slice(count * size)), pieces=count) for chain, count in pairs]


def _join(chains: Iterable[Chain]) -> str:
    return ", ".join(map(str, sorted({chain.number for chain in chains})))
