"""Advancing a chain from its stored state, and how a part holds its draws.

An iteration is `thin` steps of the sampler, and gives one draw. A part has the arrays
`posterior/NAME`, `sample_stats/NAME` and `counts` with one row an iteration, and `details/NAME`
with one row for each iteration that its record lists. It ends with the state after its last
iteration, as `stepping` stores it, and the record has the random stream.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from firnfleet.ensemble.design.streams import Use, stream
from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.execution.control import Control, Interrupted
from firnfleet.ensemble.execution.likelihood_values import per_draw
from firnfleet.ensemble.execution.settling import Checkpoints
from firnfleet.ensemble.execution.stepping import ChainState, Stepper
from firnfleet.ensemble.execution.tasks import Task, TaskResult
from firnfleet.ensemble.inference.scatter import check_unchanged
from firnfleet.ensemble.inference.search.findings import Findings
from firnfleet.ensemble.inference.search.missing_mass import LOG_WEIGHT
from firnfleet.ensemble.model.outputs import Clean, clean_outputs, size_of
from firnfleet.ensemble.storage.parts import Part
from firnfleet.ensemble.storage.store import Store


@dataclass(frozen=True)
class ChainWork:
    """Runs the chains of one posterior. `warmup` counts iterations.

    Each draw is weighed against the `findings` of the search of the prior, if there are any.
    """

    store: Store
    stepper: Stepper
    seed: int
    warmup: int
    thin: int
    findings: Callable[[], Findings | None] = lambda: None

    def perform(self, task: Task, control: Control) -> TaskResult:
        """Commit the whole iterations, even if a stop or a failure cuts the next one short."""
        part, stepper = task.part, self.stepper
        stepper.begin(task, control)
        rng = stream(self.seed, Use.CHAIN, part.chain)
        rows: dict[str, list[Any]] = defaultdict(list)
        counts, detailed = [], []
        held = 0
        failure = None
        latest: tuple[int, Any, Any] = 0, None, None  # iterations, the chain's state and the rng's
        checkpoints = Checkpoints(latest)
        try:
            state = self._restore(task.source, rng) if task.source else stepper.start(rng)
            for iteration in range(part.start, part.stop):
                steps = range(iteration * self.thin, (iteration + 1) * self.thin)
                state, statistics = stepper.advance(state, rng, steps, self.warmup * self.thin)
                groups = self._draw(state, part.chain, iteration)
                counts.append(stepper.take_counts())
                latest = len(counts), state, rng.bit_generator.state
                checkpoints.add(latest)
                if "details" in groups:
                    detailed.append(iteration)
                for group, outputs in groups.items():
                    held += size_of(outputs)
                    for name, value in outputs.items():
                        rows[f"{group}/{name}"].append(value)
                for name, statistic in {**statistics, **self._weight(state, iteration)}.items():
                    rows[f"sample_stats/{name}"].append(statistic)
                if stepper.due(control, held):
                    break
        except Interrupted:
            pass
        except RunError as error:
            failure = error

        kept, state, rng_state = checkpoints.settled(latest, control)
        done = replace(part, stop=part.start + kept)
        unsettled = control.is_exposed() and not control.stopping
        if kept:
            detailed = [iteration for iteration in detailed if iteration < done.stop]
            arrays = {
                name: np.array(values[: len(detailed) if name.startswith("details/") else kept])
                for name, values in rows.items()
            }
            saved, record = stepper.save(state)
            record |= stepper.verify() | {
                "shapes": {name: array.shape[1:] for name, array in arrays.items()},
                "detailed": detailed,
                "details_every": stepper.posterior.details_every,
                "rng": rng_state,
            }
            arrays |= {"counts": np.array(counts[:kept]), **saved}
            self.store.commit(done, arrays, {**record, **control.cost()})
        if failure:
            raise failure
        return TaskResult(task, done.stop, unsettled=unsettled)

    def _draw(self, chain: ChainState, number: int, iteration: int) -> dict[str, Clean]:
        """Return what is kept of an iteration, by group."""
        posterior, position = self.stepper.posterior, chain.state.position
        rng = stream(self.seed, Use.DRAW, number, iteration)
        quantities = clean_outputs(posterior.quantities(position, rng))
        groups = {"posterior": quantities | per_draw(chain.evaluation.derived)}
        draw = iteration - self.warmup
        if posterior.details and draw >= 0 and draw % posterior.details_every == 0:
            groups["details"] = clean_outputs(posterior.details(position, rng))
        return groups

    def _weight(self, chain: ChainState, iteration: int) -> dict[str, float]:
        if not (found := self.findings()):
            return {}
        if iteration < self.warmup:
            return {LOG_WEIGHT: math.nan}
        point = chain.state.position[None], np.array(chain.state.log_density)
        return {LOG_WEIGHT: float(found.log_weights(*point)[0])}

    def _restore(self, part: Part, rng: np.random.Generator) -> ChainState:
        """Return the state at the end of `part`, and wind `rng` to where it then stood."""
        record = self.store.record(part)
        arrays = self.store.read(part, lambda name: name.startswith("state/"))
        chain = self.stepper.restore(arrays, record)
        rng.bit_generator.state = record["rng"]
        stored, again = chain.state.log_density, partial(self.stepper.density_again, chain)
        check_unchanged(f"Chain {part.chain} was stored with a log density", stored, again)
        return chain
