"""Shares of a sweep that even out their load, with nothing in common but a folder.

Each share offers the members that it has not begun, as empty files named `START-STOP`. Whoever
wants some renames the file to what then remains, and of several who try at once only one succeeds.
Offers are advice: a lost one leaves a gap for the next round, and a stale one repeats some work.
"""

import math
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from firnfleet.ensemble.errors import Stopped
from firnfleet.ensemble.execution.plans import Share, SweepPlan
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.storage.faults import disk_errors, list_names, with_retries
from firnfleet.ensemble.storage.parts import MEMBERS, Part
from firnfleet.ensemble.storage.store import Record

TEAM = 32
"""The most shares that see each other's offers. Small folders are cheap to list."""

_NAME = re.compile(r"(\d+)-(\d+)")
_TAKEN = 1 / 3  # of what is on offer, by all the workers of a share together
_SHORTEST_TASK = 20.0  # seconds
_MOST_LOST_RACES = 4 * TEAM


class Offers:
    """The offers of a share's team. Its mates lie far apart, in the design and so on the nodes."""

    def __init__(self, folder: Path, share: Share) -> None:
        self._folder = folder / str(share.index % math.ceil(share.count / TEAM))

    def stretches(self) -> list[Part]:
        """Return what is on offer, in order."""
        names = map(_NAME.fullmatch, list_names(self._folder))
        return sorted(Part(MEMBERS, int(name[1]), int(name[2])) for name in names if name)

    def post(self, stretch: Part) -> bool:
        """Offer a stretch, and say whether that could be done."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            os.close(os.open(self._file(stretch), os.O_CREAT | os.O_WRONLY, 0o666))
        except OSError:
            return False
        return True

    def cut(self, offer: Part, rest: Part | None = None) -> bool:
        """Leave only the `rest` of an offer. Return False if another share has changed it."""
        file = self._file(offer)
        with disk_errors(file):
            try:
                with_retries(lambda: file.rename(self._file(rest)) if rest else file.unlink())
            except FileNotFoundError:
                return False
        return True

    def _file(self, stretch: Part) -> Path:
        return self._folder / f"{stretch.start}-{stretch.stop}"


class HelpingPlan(SweepPlan):
    """A share that takes from the front of its own offers, then from the back of the longest other.

    It takes only for an idle worker, and ever less, so that the whole team ends together. It never
    waits for another share. One that starts with nothing to do helps nobody. Nor does one whose
    members mostly fail: on a broken node it would be the fastest, and spoil the most.
    """

    def __init__(
        self,
        size: int,
        records: Mapping[Part, Record],
        share: Share,
        retry: bool,
        offers: Offers,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(size, records, share, retry)
        self._ours, self._offers, self._clock = share.of(size), offers, clock
        self._held: set[Part] = set()
        self._may_find = not super().finished
        self._began, self._computed, self._spoilt, self._offered = clock(), 0, 0, 0

    @property
    def finished(self) -> bool:
        return not (self._may_find or self._held or self._waiting)

    @contextmanager
    def offering(self) -> Iterator[None]:
        """Have our members on offer meanwhile, and give back what is left of the others'.

        A stop is no stop to a share that has nothing left of its own.
        """
        self._withdraw()  # those of an attempt that was killed
        self._gaps = [gap for gap in self._gaps if not self._offers.post(gap)]
        self._offered = self._left - sum(gap.length for gap in self._gaps)
        try:
            yield
        except BaseException as error:
            unfinished = [*self._held, *(task.part for task in self._waiting), *self._gaps]
            for part in unfinished:
                if part.start not in self._ours:
                    self._offers.post(part)
            owing = self._withdraw() or any(part.start in self._ours for part in unfinished)
            if owing or not isinstance(error, Stopped):
                raise

    def next_tasks(self, workers: int) -> list[Task]:
        tasks = super().next_tasks(workers)
        self._held.update(task.part for task in tasks)
        while self._may_find and len(self._held) < workers:
            if part := self._take(workers):
                tasks.append(Task(part))
                self._held.add(part)
            self._may_find = bool(part)
        return tasks

    def accept(self, result: TaskResult) -> None:
        super().accept(result)
        self._held.remove(result.task.part)
        self._computed += result.reached - result.task.part.start
        self._spoilt += result.failed
        self._may_find = True

    def _take(self, workers: int) -> Part | None:
        """Take a stretch. At our pace so far, it lasts long enough to be worth a part."""
        seconds = max(self._clock() - self._began, 1e-3)
        least = _SHORTEST_TASK * self._computed / seconds
        for _ in range(_MOST_LOST_RACES):
            offers = self._offers.stretches()
            own = [offer for offer in offers if offer.start in self._ours]
            self._recount(sum(offer.length for offer in own))
            if own:
                offer, wanted = own[0], max(least, _TAKEN * self._offered)
                edge = min(offer.stop, offer.start + math.ceil(wanted / workers))
                part, rest = replace(offer, stop=edge), replace(offer, start=edge)
            elif offers and 2 * self._spoilt <= self._computed:
                offer = max(offers, key=lambda each: each.length)
                # Its members may be far slower than ours, so half of them stay.
                wanted = min(max(least, _TAKEN * offer.length), offer.length / 2)
                edge = offer.stop - math.ceil(wanted / workers)
                part, rest = replace(offer, start=edge), replace(offer, stop=edge)
            else:
                break
            if self._offers.cut(offer, rest if rest.length else None):
                self._recount(self._offered + (0 if own else part.length))
                self._offered -= part.length
                return part
        return None

    def _recount(self, offered: int) -> None:
        """Keep the progress true, as members pass to and from other shares."""
        self._total += offered - self._offered
        self._left += offered - self._offered
        self._offered = offered

    def _withdraw(self) -> bool:
        """Take back our own offers, and say whether there were any."""
        found = False
        for _ in range(_MOST_LOST_RACES):
            own = [offer for offer in self._offers.stretches() if offer.start in self._ours]
            found = found or bool(own)
            if sum(map(self._offers.cut, own)) == len(own):
                break
        return found
