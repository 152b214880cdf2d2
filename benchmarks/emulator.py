"""Whether the emulator's checks pass only what is right, and what other samplers would need.

    python -m benchmarks.emulator [BUDGET [SEEDS [PROBLEM ...]]]
    python -m benchmarks.emulator peers [PROBLEM ...]

A run is wrong if it passes its checks with a mean off by over 0.25 s.d., or an s.d. by over 20 %.
The rounds are driven in this process, and the residuals are worked out here.
"""

import csv
import runpy
import sys
import tempfile
import time
import tomllib
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w
from threadpoolctl import threadpool_limits

from benchmarks.contestants import contest
from benchmarks.emulator_models import SYNTHETIC, Synthetic
from benchmarks.measure import shared
from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.inference.emulation.rounds import Emulation, least_budget
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.config.distributions import read_distribution

BUDGET, SEEDS = 2000, 5
MOST_SHIFT, MOST_STRETCH = 0.25, 0.2
JOBS = (
    "linear",
    "borehole",
    "lynx_hare",
    "schools",
    "aquifer",
    "modes",
    "aquifer_steep",
    "modes_hidden",
)
"""The jobs of the data folder's `workflows`, which has their answers too."""
PEERS = ("nautilus", "fitted", "population")
RACED = ("borehole", "schools", "modes", "banana", "unequal_modes")


class Job:
    """A job with `[observations]`, as a function of its priors' normal scores."""

    def __init__(self, name: str) -> None:
        folder = shared() / "workflows"
        job = tomllib.loads((folder / f"{name}.toml").read_text())
        file, function = job["study"].split(":")
        self._model = runpy.run_path(str(folder / file))[function]
        given = job["parameters"].items()
        self._fixed = {key: value for key, value in given if not isinstance(value, dict)}
        self._prior = JointPrior(
            {key: read_distribution(key, value) for key, value in given if key not in self._fixed}
        )
        self._observed = {
            key: observed(block, folder) for key, block in job["observations"].items()
        }
        with (folder / "reference.csv").open() as table:
            rows = [row for row in csv.DictReader(table) if row["job"] == name]
        self._checked = [row["quantity"].rstrip("]").partition("[")[::2] for row in rows]
        self.moments = np.array([[float(row[key]) for row in rows] for key in ("mean", "sd")])
        self.size = self._prior.size

    def call(self, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the residuals and the checked quantities."""
        residuals, quantities = [], []
        for point in points:
            values = self._prior.values_at(point)
            with np.errstate(all="ignore"):
                values |= self._model(**values, **self._fixed)
            blocks = self._observed.items()
            residuals.append(np.hstack([misfit(values[key], **block) for key, block in blocks]))
            quantities.append([np.ravel(values[key])[int(i or 0)] for key, i in self._checked])
        return np.array(residuals), np.array(quantities)


def observed(block: dict[str, Any], folder: Path) -> dict[str, Any]:
    if "file" not in block:
        return block
    table = np.genfromtxt(folder / block["file"], delimiter=",", names=True)
    return {role: table[column] for role, column in block["columns"].items()} | {"sd": block["sd"]}


def misfit(output: Any, values: Any, sd: Any, **axes: Array) -> Array:
    for axis, places in axes.items():
        output = np.interp(places, output[axis].values, output.values)
    return np.subtract(output, values) / sd


@cache
def problem_of(name: str) -> Job | Synthetic:
    return SYNTHETIC.get(name) or Job(name)


class Trial(NamedTuple):
    """The worst errors are those of a mean, in s.d., and of an s.d., as a share of itself."""

    doubts: tuple[str, ...]
    shift: float
    stretch: float
    ess: float
    rounds: int
    slowest_step: float

    @property
    def verdict(self) -> str:
        is_right = self.shift <= MOST_SHIFT and self.stretch <= MOST_STRETCH
        return "flagged" if self.doubts else "right" if is_right else "WRONG"


def errors(quantities: Array, moments: Array) -> tuple[float, float]:
    mean, sd = moments
    return max(abs(quantities.mean(axis=0) - mean) / sd), max(abs(quantities.std(axis=0) / sd - 1))


def trial(name: str, budget: int, seed: int) -> Trial:
    problem, rng = problem_of(name), np.random.default_rng(seed)
    emulation, seconds = Emulation(problem.size, budget, seed), list[float]()
    last = emulation.first()
    points, (residuals, quantities) = last.points, problem.call(last.points, rng)
    while not last.is_last:
        began = time.process_time()
        last = emulation.after(len(seconds) + 1, last, points, residuals)
        seconds.append(time.process_time() - began)
        new = (last.points, *problem.call(last.points, rng))
        joined = zip((points, residuals, quantities), new, strict=True)
        points, residuals, quantities = map(np.vstack, joined)
    outcome = emulation.conclude(last, points, residuals)
    shift, stretch = errors(quantities[outcome.draws], problem.moments)
    return Trial(outcome.doubts, shift, stretch, outcome.ess, len(seconds) + 1, max(seconds))


def survey(budget: int, seeds: int, names: list[str]) -> None:
    total = Counter[str]()
    for name in names:
        if budget < least_budget(problem_of(name).size):
            continue
        trials = [trial(name, budget, seed) for seed in range(seeds)]
        total.update(verdicts := Counter(each.verdict for each in trials))
        judged = [each for each in trials if not each.doubts] or trials
        print(
            f"{name:<15}{problem_of(name).size:>4} unknowns  {dict(verdicts)!s:<28}"
            f"mean {max(each.shift for each in judged):.2f}  "
            f"s.d. {max(each.stretch for each in judged):.0%}  "
            f"ESS {np.median([each.ess for each in trials]):.0f}  "
            f"{max(each.rounds for each in trials)} rounds  "
            f"a step {max(each.slowest_step for each in trials):.1f} s",
            flush=True,
        )
    print(f"budget {budget}: {dict(total)}")


def log_likelihood(z: Array, problem: str) -> float:
    """The function of the peers' jobs."""
    residuals = problem_of(problem).call(z[None], np.random.default_rng(0))[0][0]
    return float(-residuals @ residuals / 2)


def race(sampler: str, name: str) -> None:
    problem = problem_of(name)
    parameters = {"z": {"normal": [0, 1], "size": problem.size}, "problem": name}
    job = {"study": f"{__file__}:log_likelihood", "parameters": parameters, "chains": {"until": {}}}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.toml").write_text(tomli_w.dumps(job))
        converged, calls, draws, remark = contest(sampler, Path(folder, "job.toml"), 1)
    shift, stretch = errors(problem.call(draws["z"], np.random.default_rng(0))[1], problem.moments)
    print(
        f"{sampler:<11}{name:<15}{calls:>8} calls  {'converged' if converged else 'cut short'}  "
        f"mean {shift:.2f}  s.d. {stretch:.0%}  {remark}",
        flush=True,
    )


def main() -> None:
    shared()
    arguments = sys.argv[1:]
    if arguments[:1] == ["peers"]:
        for name in arguments[1:] or RACED:
            for sampler in PEERS:
                race(sampler, name)
        return
    budget, seeds = [*map(int, arguments[:2]), *(BUDGET, SEEDS)[len(arguments) :]]
    with threadpool_limits(1):
        survey(budget, seeds, arguments[2:] or [*JOBS, *SYNTHETIC])


if __name__ == "__main__":
    main()
