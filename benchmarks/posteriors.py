"""Count the calls that the samplers for a user's own model need on seven published posteriors.

    python -m benchmarks.posteriors [SAMPLER [SEEDS [PROBLEM ...]]]

Each run has one process, and samples the priors' normal scores. It ends at the first check with
R-hat at most 1.01 and ESS at least 400. Its error is that of its worst mean, in reference s.d.
"""

import csv
import math
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import shared
from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.design.streams import Use, stream
from firnfleet.ensemble.execution.machine import allowed_cores
from firnfleet.ensemble.execution.schedule import ChainLengths, StoppingRule
from firnfleet.ensemble.inference.diagnostics import diagnose, worst
from firnfleet.ensemble.inference.samplers.fitted import Fitted
from firnfleet.ensemble.inference.tempering import Stage
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.own.samplers import SAMPLERS
from tests.samplers.chains import sweeps

PROBLEMS = (
    "kilpisjarvi",
    "garch",
    "autoregression",
    "lynx_hare",
    "schools",
    "gaussian_process",
    "diamonds",
)
CHAINS = 4
MOST_CALLS = 300_000
MOST_IN_A_ROW = 3000
NAUTILUS_SECONDS = 120


class Problem:
    """A job's posterior, which counts its calls."""

    def __init__(self, name: str) -> None:
        study = load_study(shared() / "posteriors" / f"{name}.toml")
        self.name, self.joint, self.calls = name, JointPrior(study.priors), 0
        self._target = study.posterior("fitted").target
        self.target = replace(self._target, log_density=self.log_density)

    def log_density(self, position: Array) -> float:
        self.calls += 1
        with np.errstate(all="ignore"):
            try:
                value = self._target.log_density(position)
            except np.linalg.LinAlgError:
                return -math.inf
        return value if math.isfinite(value) else -math.inf

    def log_likelihood(self, position: Array) -> float:
        return self.log_density(position) + position @ position / 2

    def error(self, positions: Array) -> float:
        with (shared() / "posteriors/reference.csv").open() as file:
            rows = [row for row in csv.DictReader(file) if row["problem"] == self.name]
        flat = positions.reshape(-1, self.joint.size)
        draws = [self.joint.values_at(x) for x in flat[:: max(1, len(flat) // 5000) | 1]]
        means = [np.mean([draw[row["parameter"]] for draw in draws]) for row in rows]
        pairs = zip(means, rows, strict=True)
        return max(abs(mean - float(row["mean"])) / float(row["sd"]) for mean, row in pairs)


class Outcome(NamedTuple):
    converged: bool
    positions: Array
    remark: str = ""


def blocks(block: int) -> Iterator[int]:
    return ChainLengths(CHAINS, 0, block, 100 * block).boundaries()


def fitted(problem: Problem, seed: int) -> Outcome:
    defaults = SAMPLERS["fitted"]

    def chain(number: int) -> Iterator[Array]:
        sampler, rng = Fitted(), stream(seed, Use.CHAIN, number)
        state = sampler.start(problem.target, rng)
        for index in count():
            state, _ = sampler.step(problem.target, state, rng, index, defaults.warmup)
            if index >= defaults.warmup:
                yield state.position

    chains: dict[Iterator[Array], list[Array]] = {chain(number): [] for number in range(CHAINS)}
    for length in blocks(defaults.block):
        for source, kept in chains.items():
            kept += [next(source) for _ in range(length - len(kept))]
        draws = np.array(list(chains.values()))
        converged = StoppingRule().holds(*worst([diagnose(draws)]))
        if converged or problem.calls > MOST_CALLS:
            break
    return Outcome(converged, draws)


def population(problem: Problem, seed: int) -> Outcome:
    size, particles = problem.joint.size, SAMPLERS["population"].block
    rngs = [stream(seed, Use.CHAIN, number) for number in range(CHAINS)]
    sources = [sweeps(problem.log_likelihood, size, particles, rng) for rng in rngs]
    kept: list[list[Stage]] = [[] for _ in sources]
    for length in blocks(particles):
        for source, stages in zip(sources, kept, strict=True):
            stages += [next(source) for _ in range(length // particles - len(stages))]
        draws = np.array([np.vstack([s.particles[:, :-1] for s in stages]) for stages in kept])
        found = diagnose(draws, particles=[draw % particles for draw in range(length)])
        in_a_row = max(stages[-1].calls_in_a_row for stages in kept)
        if (converged := StoppingRule().holds(*worst([found]))) or in_a_row > MOST_IN_A_ROW:
            break
    halves = np.array([stages[-1].best_evidence() for stages in kept])
    evidence = np.logaddexp.reduce(halves, axis=None) - math.log(halves.size)
    error = halves.std(ddof=1) / math.sqrt(halves.size)
    return Outcome(
        converged, draws, f"{in_a_row} in a row, log evidence {evidence:.2f} ± {error:.2f}"
    )


def emcee(problem: Problem, seed: int) -> Outcome:
    """Walkers stand as chains, and the first half is dropped. The remark leaves R-hat out."""
    from emcee import EnsembleSampler, State, moves

    size, rng = problem.joint.size, np.random.default_rng(seed)
    walkers, remark = max(16, 2 * size + 2), ""
    mix = [(moves.DEMove(), 0.8), (moves.DESnookerMove(), 0.2)]
    sampler = EnsembleSampler(walkers, size, problem.log_density, moves=mix)
    points = (x for _ in count() if problem.log_density(x := rng.standard_normal(size)) > -np.inf)
    start = np.array([next(points) for _ in range(walkers)])
    state = State(start, random_state=np.random.RandomState(seed).get_state())
    for length in blocks(200):
        state = sampler.run_mcmc(state, length - sampler.iteration, skip_initial_state_check=True)
        draws = sampler.get_chain(discard=length // 2, thin=1 + length // 2000).swapaxes(0, 1)
        r_hat, ess = worst([diagnose(draws)])
        if not remark and (ess or 0) >= 400:
            remark = f"ESS alone: {problem.calls} calls, error {problem.error(draws):.2f}"
        if (converged := StoppingRule().holds(r_hat, ess)) or problem.calls > MOST_CALLS:
            break
    return Outcome(converged, draws, remark)


def nautilus(problem: Problem, seed: int) -> Outcome:
    """It has no chains, so it ends at its own ESS of 400. It is set for few calls."""
    from nautilus import Sampler
    from scipy.special import ndtri, softmax

    size = problem.joint.size
    sampler = Sampler(ndtri, problem.log_likelihood, size, n_live=500, n_networks=1, seed=seed)
    converged = sampler.run(n_eff=400, n_like_max=MOST_CALLS, timeout=NAUTILUS_SECONDS)
    points, log_weights, _ = sampler.posterior()
    draws = np.random.default_rng(seed).choice(points, 4000, p=softmax(log_weights))
    return Outcome(converged, draws, f"log evidence {sampler.log_z:.2f}")


CONTESTANTS: dict[str, tuple[Callable[[Problem, int], Outcome], int]] = {
    "fitted": (fitted, 3),
    "population": (population, 2),
    "emcee": (emcee, 1),
    "nautilus": (nautilus, 1),
}


def trial(name: str, title: str, seed: int) -> str:
    problem = Problem(title)
    with threadpool_limits(1):
        converged, positions, remark = CONTESTANTS[name][0](problem, seed)
    return (
        f"{name:<11}{title:<17} seed {seed} {problem.calls:>8} calls  "
        f"{'converged' if converged else 'cut short'}  "
        f"error {problem.error(positions):.2f}  {remark}"
    )


def main() -> None:
    shared()
    with ProcessPoolExecutor(allowed_cores()) as pool:
        lines = [
            pool.submit(trial, name, title, 1 + seed)
            for name in sys.argv[1:2] or CONTESTANTS
            for title in sys.argv[3:] or PROBLEMS
            for seed in range(int(sys.argv[2]) if sys.argv[2:] else CONTESTANTS[name][1])
        ]
        for line in lines:
            print(line.result(), flush=True)


if __name__ == "__main__":
    main()
