"""A chain that fits a density to its target, and then proposes from that. It needs no gradient.

Warm-up goes through the `Phase`s, and its steps make no calls once they are over.
"""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from firnfleet.ensemble.inference.proposals.fitting import MOST_MODES, improved
from firnfleet.ensemble.inference.proposals.mixture import ACCEPTANCE, Mixture
from firnfleet.ensemble.inference.proposals.regression import CLOSE_ENOUGH, Points
from firnfleet.ensemble.inference.proposals.transport import Transport
from firnfleet.ensemble.inference.samplers import bfgs
from firnfleet.ensemble.inference.samplers.acceptance import metropolis_rule
from firnfleet.ensemble.inference.samplers.base import State, Statistics, Target
from firnfleet.ensemble.inference.samplers.metropolis import AdaptiveMetropolis
from firnfleet.ensemble.model.variables import Array

_WALK = AdaptiveMetropolis()
_NOISY_MOVES = 5  # for each draw
_MOST_MOVES = 40  # for each draw
_CLIMBS, _LEAST_SEARCH, _MOST_SEARCH = 8, 900, 4000  # and calls; all double for rival peaks
_NEGLIGIBLE = 25.0  # in the logarithm of a peak's mass, of which the search has a rough idea
_NEARLY_INDEPENDENT = 4.0  # moves for each effective draw
_LONGEST_TRIAL = 8000  # moves


class Phase(IntEnum):
    SEARCH = 0
    """Climb from one start after another."""
    WALK = 1
    """If the best climb stalled, let a random walk find the shape there."""
    LEARN = 2
    """Try the mixture and refit it, in ever longer trials, until that no longer pays."""
    READY = 3
    NOISY = 4
    """The density differs from call to call, so nothing is fitted: a random walk does it all."""


@dataclass
class Fitted:
    """Crank-Nicolson and independent moves about a mixture that is fitted in warm-up.

    A step of warm-up makes about 2 n + 4 calls, for n parameters. A later step makes as many moves
    as leave draws little correlated, when each draw takes `thin` steps.
    """

    thin: int = 1
    _unpacked: tuple[Array, Mixture] | None = field(default=None, init=False, repr=False)

    def start(self, target: Target, rng: np.random.Generator) -> State:
        state = _WALK.start(target, rng)
        if target.log_density(state["position"]) != state["log_density"]:
            return state | {"phase": Phase.NOISY}
        guess = Mixture([Transport(np.zeros(target.size), state["factor"])])
        tuning = {"mixture": guess.pack(), "step": 0.5, "moves": _NOISY_MOVES, "spent": 0}
        return state | tuning | bfgs.no_peaks(target.size) | {"phase": Phase.SEARCH}

    def step(
        self, target: Target, state: State, rng: np.random.Generator, index: int, warmup: int
    ) -> tuple[State, Statistics]:
        calls = 0

        def log_density(position: Array) -> float:
            nonlocal calls
            calls += 1
            value = float(target.log_density(position))
            return value if math.isfinite(value) else -math.inf

        counted, acceptance = replace(target, log_density=log_density), 0.0
        if state["phase"] == Phase.NOISY:
            moves = math.ceil(_NOISY_MOVES / self.thin)
            for move in range(index * moves, (index + 1) * moves):
                state, found = _WALK.step(counted, state, rng, move, warmup * moves)
                acceptance += found["acceptance_rate"] / moves
        elif index >= warmup:
            moves = math.ceil(state["moves"] / self.thin)
            state, _, acceptance = self._move(counted, state, rng, moves, tune=False)
        else:
            acceptance = math.nan
            while state["phase"] != Phase.READY and calls < 2 * target.size + 4:
                before = calls
                state = self._tune(counted, state, rng, index / max(warmup - 1, 1))
                state = state | {"spent": state["spent"] + calls - before}
            if index == warmup - 1 and state["phase"] != Phase.READY:
                state = self._cut_short(counted, state, rng)
        return state, {"lp": state["log_density"], "acceptance_rate": acceptance, "calls": calls}

    def _tune(self, target: Target, state: State, rng: np.random.Generator, used: float) -> State:
        """Do a little of the work of warm-up, of which the fraction `used` has gone."""
        if state["phase"] == Phase.SEARCH:
            return _search(target, state, rng, used)
        if state["phase"] == Phase.WALK:
            length = max(400, 20 * target.size**2)
            state = _WALK.step(target, state, rng, state["walked"], length)[0]
            state = state | {"walked": state["walked"] + 1}
            return state if state["walked"] < length and used < 0.75 else self._end_walk(state)
        state, tried, _ = self._move(target, state, rng, 2 * target.size + 4, tune=True)
        state["tried"] = np.vstack([state["tried"], tried])
        if len(state["tried"]) - state["trial_start"] < state["trial"]:
            return state
        return self._end_trial(state, rng)

    def _move(
        self, target: Target, state: State, rng: np.random.Generator, moves: int, *, tune: bool
    ) -> tuple[State, Array, float]:
        """Return the new state, the rows (proposal, log density, accepted), and the acceptance."""
        mixture = self._mixture(state)
        position, density, step = state["position"], state["log_density"], state["step"]
        here = mixture.locate(position[None])
        tried, acceptance = np.empty((moves, target.size + 2)), 0.0
        for row in tried:
            with np.errstate(all="ignore"):
                proposals, tuned, _ = mixture.propose(here, step, rng)
                there = mixture.locate(proposals)
            correction = float(here.log_density[0] - there.log_density[0])
            proposed = target.log_density(proposals[0]) if math.isfinite(correction) else -math.inf
            accepted, probability = metropolis_rule(proposed - density + correction, rng)
            row[:-2], row[-2:] = proposals[0], (proposed, accepted)
            acceptance += probability / moves
            if accepted:
                position, density, here = proposals[0], proposed, there
            if tune and tuned[0]:
                step = min(1.0, max(1e-6, step * math.exp(0.1 * (probability - ACCEPTANCE))))
        moved = {"position": position, "log_density": density, "step": step}
        return state | moved, tried, acceptance

    def _end_walk(self, state: State) -> State:
        walked = Transport(state["position"], state["factor"] * state["scale"])
        mixture = Mixture([walked, *self._mixture(state).modes[1:]])
        return state | {"mixture": mixture.pack(), "phase": Phase.LEARN}

    def _end_trial(self, state: State, rng: np.random.Generator) -> State:
        """Keep the mixture if it has proved good, or no better than the last; otherwise refit."""
        latest = state["tried"][state["trial_start"] :]
        time = _correlation_time(latest)
        state = state | {"moves": int(min(_MOST_MOVES, math.ceil(time / 2 + 0.5)))}
        level = time > 0.75 * state["time"] and len(latest) > 50 * time
        # A short trial can look well because it missed a tail, so a rough fit is improved twice.
        trusted = state["fits"] >= 2 or _is_close(self._mixture(state), _points(latest))
        if trusted and (level or time < _NEARLY_INDEPENDENT):
            return _ready(state)
        mixture = improved(self._mixture(state), _points(state["tried"]), rng, keep_empty=True)
        return state | {
            "mixture": mixture.pack(),
            "time": time,
            "fits": state["fits"] + 1,
            "tried": latest,
            "trial_start": len(latest),
            "trial": min(_LONGEST_TRIAL, round(1.4 * state["trial"])),
        }

    def _cut_short(self, target: Target, state: State, rng: np.random.Generator) -> State:
        """Make do with what is known when warm-up runs out."""
        while state["phase"] < Phase.LEARN:
            state = self._tune(target, state, rng, 1.0)
        return _ready(state)

    def _mixture(self, state: State) -> Mixture:
        if not self._unpacked or self._unpacked[0] is not state["mixture"]:
            mixture = Mixture.unpack(state["mixture"], len(state["position"]))
            self._unpacked = state["mixture"], mixture
        return self._unpacked[1]


def _search(target: Target, state: State, rng: np.random.Generator, used: float) -> State:
    """Climb on, or start another climb, or settle on the peaks that have been found."""
    if state["strides"]:
        if used < 0.5:
            return bfgs.stride(target, state)
        return bfgs.end_climb(target, state, smooth=False)
    if not state["climbs"]:
        return state | bfgs.begin_climb(target, state["position"], state["log_density"])
    heights = state["peak_heights"]
    effort = min(int((heights >= heights.max() - _NEGLIGIBLE).sum()), 2)
    spent, climbs = state["spent"] / effort, state["climbs"] / effort
    if used < 0.4 and (spent < _LEAST_SEARCH or (climbs < _CLIMBS and spent < _MOST_SEARCH)):
        position = np.array(target.start(rng), dtype=float)
        if not math.isfinite(height := target.log_density(position)) or (
            climbs >= _CLIMBS and bfgs.rises_to_a_peak(target, state, position, height)
        ):
            return state
        return state | bfgs.begin_climb(target, position, height)
    return _settle(target, state, rng)


def _settle(target: Target, state: State, rng: np.random.Generator) -> State:
    """Make a mixture of the peaks, and start from the first.

    They are drawn by mass, not ranked: of more than there is room for, all chains would otherwise
    keep the same, and agree.
    """
    heights, factors = state["peak_heights"], state["peak_factors"]
    masses = heights + np.linalg.slogdet(factors)[1]
    matters = (masses > masses.max() - _NEGLIGIBLE) | (heights > heights.max() - _NEGLIGIBLE)
    order = np.argsort(-masses - rng.gumbel(size=len(masses)))
    kept = order[matters[order]][:MOST_MODES]
    modes = [bfgs.laplace(target, state["peaks"][k], heights[k], factors[k]) for k in kept]
    position = modes[0].centre.copy()
    if math.isfinite(density := target.log_density(position)):
        state = state | {"position": position, "log_density": density}
    return state | {
        "phase": Phase.LEARN if state["peak_smooth"][kept[0]] else Phase.WALK,
        "mixture": Mixture(modes).pack(),
        "walked": 0,
        "tried": np.empty((0, target.size + 2)),
        "trial_start": 0,
        "trial": 200 + 30 * target.size,
        "time": 1e9,
        "fits": 0,
    }


def _ready(state: State) -> State:
    kept = ("position", "log_density", "mixture", "step", "moves", "spent")
    return {name: state[name] for name in kept} | {"phase": Phase.READY}


def _points(tried: Array) -> Points:
    """Weigh each proposal by the number of moves for which the chain then stayed there."""
    accepted, stays = np.flatnonzero(tried[:, -1]), np.zeros(len(tried))
    stays[accepted] = np.diff(accepted, append=len(tried))
    return Points(tried[:, :-2], tried[:, -2], stays).take(np.isfinite(tried[:, -2]))


def _is_close(mixture: Mixture, points: Points) -> bool:
    """Say whether the proposals' log densities are those of a single transported normal."""
    if len(mixture.modes) > 1 or len(points.weights) < 10:
        return False
    straight, log_jacobian = mixture.modes[0].forward(points.positions)
    squares = (straight**2).sum(axis=1)
    errors = points.log_density + squares / 2 - log_jacobian
    return bool(errors[squares <= np.quantile(squares, 0.9)].std() < CLOSE_ENOUGH)


def _correlation_time(tried: Array) -> float:
    """Return the longest autocorrelation time of a coordinate or of the log density, in moves."""
    points = _points(tried)
    if np.count_nonzero(points.weights) < 10:
        return float(len(tried))
    series = np.repeat(np.column_stack(points[:2]), points.weights.astype(int), axis=0)
    series = series[:, np.ptp(series, axis=0) > 0]
    power = np.abs(np.fft.rfft(series - series.mean(axis=0), 2 * len(series), axis=0)) ** 2
    covariance = np.fft.irfft(power, axis=0)[: len(series)]
    correlation = covariance / covariance[0]
    counted = np.cumprod(correlation > 0.1, axis=0)
    return float((2 * (correlation * counted).sum(axis=0) - 1).max())
