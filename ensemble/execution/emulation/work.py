"""A worker's tasks in a run of the emulator: some calls of a round, or making the next round."""

from dataclasses import dataclass

import numpy as np

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.execution.control import Control, Work
from firnfleet.ensemble.execution.emulation.calls import StoredCalls
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.inference.emulation.rounds import Emulation
from firnfleet.ensemble.storage.counts import count_members
from firnfleet.ensemble.storage.findings import KEEPS_STATE
from firnfleet.ensemble.storage.parts import ROUNDS
from firnfleet.ensemble.storage.rounds import STATE


@dataclass(frozen=True)
class EmulationWork:
    """Makes the rounds of an `emulation`, and hands their calls to a `sweep`."""

    emulation: Emulation
    calls: StoredCalls
    sweep: Work

    def perform(self, task: Task, control: Control) -> TaskResult:
        if task.part.stream == ROUNDS:
            self._make_round(task, control)
            return TaskResult(task, task.part.stop)
        result = self.sweep.perform(task, control)
        if result.committed:  # outputs that do not suit the observations must not cost a round
            self.calls.residuals_in(result.committed)
        return result

    def _make_round(self, task: Task, control: Control) -> None:
        """Commit the next round, unless another share has: its processor may round otherwise."""
        store, points = self.calls.store, np.empty((0, self.emulation.size))
        is_isolated = store.findings and KEEPS_STATE in store.findings.names()
        if task.source:
            last, stop = self.calls.round(task.source)
            points, residuals = self.calls.points(stop), self.calls.residuals(task.inputs, stop)
            try:
                made = self.emulation.after(task.part.start, last, points, residuals)
            except RunError as error:
                counts = count_members({part: store.record(part) for part in task.inputs})
                if not counts.failed:
                    raise
                raise RunError(
                    f"{error}\nThe first call failed with: {counts.first_error}\nAfter mending "
                    "that, add --retry-failed, and --accept-edits if the model has changed."
                ) from None
        else:
            made = self.emulation.first()
        arrays = {STATE + name: np.asarray(values) for name, values in made.state.items()}
        arrays["points"] = np.vstack([points, made.points])
        record = {"calls": [len(points), len(arrays["points"])], "is_last": made.is_last}
        record |= {"fresh_processes": True} if is_isolated else {}
        store.commit(task.part, arrays, record | control.cost(), overwrite=False)
