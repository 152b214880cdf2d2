"""Our samplers and their peers, each run on a job of a user's own likelihood.

All sample the priors' normal scores. Ours run as users run them, but to fewer draws at most. emcee
ends at the first check with R-hat at most 1.01 and ESS at least 400.
"""

import math
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import firnfleet
from benchmarks.hard_models import Draws
from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.execution.schedule import ChainLengths, StoppingRule
from firnfleet.ensemble.inference.diagnostics import diagnose, worst
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.catalogue import load_study

MOST_CALLS = 300_000
NAUTILUS_SECONDS = 120
MOST_DRAWS = 4000  # of ours, in each chain


class Outcome(NamedTuple):
    converged: bool
    calls: int
    draws: Draws
    remark: str = ""


class Problem:
    """A job's posterior, which counts its calls."""

    def __init__(self, job: Path) -> None:
        study = load_study(job)
        self.joint, self.calls = JointPrior(study.priors), 0
        self._target = study.posterior("fitted").target

    def log_density(self, position: Array) -> float:
        self.calls += 1
        with np.errstate(all="ignore"):
            try:
                value = self._target.log_density(position)
            except (np.linalg.LinAlgError, OverflowError):
                return -math.inf
        return value if math.isfinite(value) else -math.inf

    def log_likelihood(self, position: Array) -> float:
        return self.log_density(position) + position @ position / 2

    def outcome(self, converged: bool, positions: Array, remark: str) -> Outcome:
        flat = positions.reshape(-1, self.joint.size)
        rows = [self.joint.values_at(x) for x in flat[:: max(1, len(flat) // 5000) | 1]]
        draws = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return Outcome(converged, self.calls, draws, remark)


def ours(sampler: str, job: Path, seed: int) -> Outcome:
    overrides = [f"seed={seed}", f"chains.sampler={sampler}", f"chains.max_draws={MOST_DRAWS}"]
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "run")
        summary = firnfleet.run(job, out, backend="serial", overrides=overrides, report=False)
        posterior = firnfleet.open_result(out)["posterior"].to_dataset()
        draws = {str(name): np.concatenate(each.values) for name, each in posterior.items()}
    remark = f"{summary['search']['calls']} in the search"
    if evidence := summary["quantities"].get("log_evidence"):
        remark += f", {summary['calls_in_a_row']} in a row, log evidence {evidence['mean']:.2f}"
    return Outcome(summary["converged"], summary["evaluations"], draws, remark)


def emcee(job: Path, seed: int) -> Outcome:
    """Walkers stand as chains, and the first half is dropped. The remark leaves R-hat out."""
    from emcee import EnsembleSampler, State, moves

    problem, rng = Problem(job), np.random.default_rng(seed)
    size, remark = problem.joint.size, ""
    walkers = max(16, 2 * size + 2)
    mix = [(moves.DEMove(), 0.8), (moves.DESnookerMove(), 0.2)]
    sampler = EnsembleSampler(walkers, size, problem.log_density, moves=mix)
    points = (x for _ in count() if problem.log_density(x := rng.standard_normal(size)) > -np.inf)
    start = np.array([next(points) for _ in range(walkers)])
    state = State(start, random_state=np.random.RandomState(seed).get_state())
    for length in ChainLengths(walkers, 0, 200, 20_000).boundaries():
        state = sampler.run_mcmc(state, length - sampler.iteration, skip_initial_state_check=True)
        draws = sampler.get_chain(discard=length // 2, thin=1 + length // 2000).swapaxes(0, 1)
        r_hat, ess = worst([diagnose(draws)])
        if not remark and (ess or 0) >= 400:
            remark = f"ESS alone: {problem.calls} calls"
        if (converged := StoppingRule().holds(r_hat, ess)) or problem.calls > MOST_CALLS:
            break
    return problem.outcome(converged, draws, remark)


def nautilus(job: Path, seed: int) -> Outcome:
    """It has no chains, so it ends at its own ESS of 400. It is set for few calls."""
    from nautilus import Sampler
    from scipy.special import ndtri, softmax

    problem = Problem(job)
    size = problem.joint.size
    sampler = Sampler(ndtri, problem.log_likelihood, size, n_live=500, n_networks=1, seed=seed)
    converged = sampler.run(n_eff=400, n_like_max=MOST_CALLS, timeout=NAUTILUS_SECONDS)
    points, log_weights, _ = sampler.posterior()
    draws = np.random.default_rng(seed).choice(points, 4000, p=softmax(log_weights))
    return problem.outcome(converged, draws, f"log evidence {sampler.log_z:.2f}")


CONTESTANTS: dict[str, Callable[[Path, int], Outcome]] = {
    "fitted": partial(ours, "fitted"),
    "population": partial(ours, "population"),
    "emcee": emcee,
    "nautilus": nautilus,
}


def contest(sampler: str, job: Path, seed: int) -> Outcome:
    with threadpool_limits(1):
        return CONTESTANTS[sampler](job, seed)
