"""Counting the model's calls in chains, and warning of those that failed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firnfleet.ensemble.execution.stepping import COUNTS
from firnfleet.ensemble.merging.chain_sources import ChainInParts
from firnfleet.ensemble.storage.store import Record

_WHAT = {"errors": "failed", "nan": "gave NaN", "infinite": "gave +inf"}


@dataclass(frozen=True)
class Evaluations:
    """The calls of the model, or None if some parts did not count them, and the warnings."""

    total: int | None
    warnings: list[str]


def count_evaluations(
    chains: Sequence[tuple[ChainInParts, int]], searches: Sequence[Record]
) -> Evaluations:
    """Count the calls of the `searches` of the prior, and of each chain up to its stop."""
    totals, after_warmup = np.zeros((2, len(COUNTS)), dtype=np.int64)
    examples: dict[str, list[tuple[bool, int, int, str]]] = {kind: [] for kind in _WHAT}
    whole = True
    for search in searches:
        totals += search["counts"]
        for kind, (call, text) in search["first"].items():
            examples[kind].append((False, call, 0, f"the search of the prior, {text}"))
    for chain, stop in chains:
        for part, first in chain.covering:
            if first >= stop:
                break
            counts = chain.store.read(part, "counts".__eq__).get("counts")
            if counts is None:
                whole = False
                continue
            rows = counts[first - part.start : stop - part.start]
            found = rows.sum(axis=0)
            totals += found
            after_warmup += rows[max(0, chain.warmup - first) :].sum(axis=0)
            after_warmup -= chain.records[part].get("warmup_counts", 0)  # a population's tempering
            for kind, (call, text) in chain.records[part].get("first", {}).items():
                if found[COUNTS.index(kind)]:
                    examples[kind].append(
                        (True, call, chain.number, f"chain {chain.number}, {text}")
                    )
    warnings = [
        f"{totals[at]} of {totals[0]} calls of the model {_WHAT[kind]} ({after_warmup[at]} after "
        "warm-up). They were rejected, so the posterior leaves such points out. The first was in "
        f"{min(examples[kind])[-1]}"
        for at, kind in enumerate(COUNTS)
        if at and totals[at]
    ]
    return Evaluations(int(totals[0]) if whole else None, warnings)
