"""A worker's tasks in the search of the prior: some trials of a round, or making the next round."""

from dataclasses import replace
from typing import Any

import numpy as np

from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.execution.control import Control, Interrupted, Work
from firnfleet.ensemble.execution.likelihood import GuardedStepper
from firnfleet.ensemble.execution.settling import Checkpoints
from firnfleet.ensemble.execution.stepping import COUNTS, Arrays
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.inference.search.findings import Findings
from firnfleet.ensemble.inference.search.missing_mass import LOG_WEIGHT
from firnfleet.ensemble.inference.search.rounds import Search
from firnfleet.ensemble.inference.search.trials import Round, Trial, perform
from firnfleet.ensemble.storage.parts import SEARCH, TRIALS, cover
from firnfleet.ensemble.storage.search import (
    FINDINGS,
    RESULTS,
    ROUND,
    SAMPLE,
    finished_search,
    read_group,
)
from firnfleet.ensemble.storage.store import DamagedPart, Record, Store

_CALLS = 10**7  # numbers for the calls of one trial, which follow all those of chains
_FIRST_CALL = 10**15


class SearchWork:
    """Performs the tasks of the search, with the calls of `stepper`, and hands others to `then`."""

    def __init__(
        self, store: Store, stepper: GuardedStepper, joint: JointPrior, search: Search, then: Work
    ) -> None:
        self._store, self.stepper, self._joint = store, stepper, joint
        self._search, self._then = search, then

    def perform(self, task: Task, control: Control) -> TaskResult:
        if task.part.stream == TRIALS:
            return self._try(task, control)
        if task.part.stream != SEARCH:
            return self._then.perform(task, control)
        self._make_round(task, control)
        return TaskResult(task, task.part.stop)

    def _try(self, task: Task, control: Control) -> TaskResult:
        """Commit the whole trials, even if a stop or a failure cuts the next one short."""
        assert task.source
        part, stepper = task.part, self.stepper
        trial = Trial(self._store.record(task.source)["trial"])
        rows = self._store.read(task.source, "rows".__eq__)["rows"]
        stepper.begin(task, control)
        target = stepper.posterior.target
        results, counts, failure, checkpoints = [], [], None, Checkpoints(0)
        try:
            for entry in range(part.start, part.stop):
                stepper.number_calls_from(_FIRST_CALL + entry * _CALLS)
                row = rows[entry % ROUND]
                results.append(perform(trial, row, target.size, target.log_density, target.start))
                counts.append(stepper.take_counts())
                checkpoints.add(len(results))
                if stepper.due(control, 0):
                    break
        except Interrupted:
            pass
        except RunError as error:
            failure = error
        done = replace(part, stop=part.start + checkpoints.settled(len(results), control))
        unsettled = control.is_exposed() and not control.stopping
        if kept := done.length:
            arrays = {"results": np.array(results[:kept]), "counts": np.array(counts[:kept])}
            self._store.commit(done, arrays, stepper.record() | control.cost())
        if failure:
            raise failure
        return TaskResult(task, done.stop, unsettled=unsettled)

    def _make_round(self, task: Task, control: Control) -> None:
        results, record = self._results_so_far(task)
        following = self._search.after(results.values())
        if isinstance(following, Round):
            arrays = {RESULTS + name: results[name] for name in results} | {"rows": following.rows}
            record |= {"trial": int(following.trial), "trials": len(following.rows)}
        else:
            arrays = self._arrays_of(following) if following else {}
            record["outcome"] = {
                "calls": record["counts"][0],
                "climbs": following.climbs if following else 0,
                "peaks": following.peaks if following else 0,
                "near_start": self._search.local,
            }
        self._store.commit(task.part, arrays, record | control.cost())

    def _results_so_far(self, task: Task) -> tuple[Arrays, Record]:
        """Return each round's results, and the counts and the first failures of all their calls."""
        if not task.source:
            return {}, {"counts": [0] * len(COUNTS), "first": {}}
        before, rows = self._store.record(task.source), []
        counts, first = np.array(before["counts"]), before["first"]
        for part, start in cover(task.inputs, TRIALS):
            arrays, theirs = self._store.read(part), self._store.record(part)["first"]
            rows.append(arrays["results"][start - part.start :])
            counts += arrays["counts"][start - part.start :].sum(axis=0)
            first |= {kind: min(each, first.get(kind, each)) for kind, each in theirs.items()}
        results = read_group(self._store, task.source, RESULTS)
        results[str(task.source.start)] = np.concatenate(rows)
        return results, {"counts": counts.tolist(), "first": first}

    def _arrays_of(self, findings: Findings) -> Arrays:
        """Return the findings, and their possible points under the names that draws have."""
        joint, points = self._joint, findings.sample[np.isfinite(findings.sample[:, -1])]
        positions, heights = points[:, :-1], points[:, -1]
        values = [joint.as_numbers(joint.values_at(position)) for position in positions]
        sample: dict[str, Any] = {name: [each[name] for each in values] for name in joint.priors}
        sample[LOG_WEIGHT] = findings.log_weights(positions, heights)
        stored = {
            FINDINGS + name: getattr(findings, name) for name in Findings.__dataclass_fields__
        }
        stored |= {SAMPLE + name: each for name, each in sample.items()}
        return {name: np.array(each, float) for name, each in stored.items()}


def stored_findings(store: Store) -> Findings | None:
    """Return what the run's search found, if anything. It must have ended."""
    if not (end := finished_search(store, store.parts())):
        raise DamagedPart(f"The search of the prior has gone from {store.directory}.")
    arrays: dict[str, Any] = read_group(store, end[0], FINDINGS)
    return Findings(**arrays) if arrays else None
