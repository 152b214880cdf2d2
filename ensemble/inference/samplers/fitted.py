"""A sampler without gradients, which fits a mixture to its target and then proposes from that.

It starts from the peaks that the run's search of the prior found. Warm-up goes through the
`Phase`s, and its steps make no calls once they are over.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import ClassVar, TypeVar

import numpy as np
from scipy.special import softmax

from firnfleet.ensemble.inference.proposals.fitting import improved
from firnfleet.ensemble.inference.proposals.mixture import ACCEPTANCE, LONGEST_JUMP, Mixture
from firnfleet.ensemble.inference.proposals.regression import CLOSE_ENOUGH, Points
from firnfleet.ensemble.inference.proposals.transport import Transport
from firnfleet.ensemble.inference.samplers.acceptance import metropolis_rule
from firnfleet.ensemble.inference.samplers.base import Statistics, Target
from firnfleet.ensemble.inference.samplers.metropolis import AdaptiveMetropolis, WalkState
from firnfleet.ensemble.inference.samplers.state import State
from firnfleet.ensemble.inference.scatter import is_noisy
from firnfleet.ensemble.inference.search.findings import Findings
from firnfleet.ensemble.model.variables import Array

_WALK = AdaptiveMetropolis()
_NOISY_MOVES = 5  # for each draw
_MOST_MOVES = 40  # for each draw
_NEARLY_INDEPENDENT = 4.0  # moves for each effective draw
_LONGEST_TRIAL = 8000  # moves


class Phase(IntEnum):
    WALK = 1
    """If the search found no smooth peak, let a random walk find the shape."""
    LEARN = 2
    """Try the mixture and refit it, in ever longer trials, until that no longer pays."""
    READY = 3
    NOISY = 4
    """The density differs from call to call, so nothing is fitted: a random walk does it all."""


@dataclass(frozen=True)
class Kernel:
    """What warm-up tunes: a packed `Mixture`, the Crank-Nicolson step, and the moves a draw."""

    mixture: Array
    step: float = 0.5
    moves: int = _NOISY_MOVES


@dataclass(frozen=True)
class Learning:
    """The progress of the phases WALK and LEARN."""

    tried: Array
    """Rows of (proposal, log density, accepted), of the last trial and the present one."""
    trial: int
    """The length of the present trial in moves. It begins at the row `trial_start`."""
    trial_start: int = 0
    time: float = 1e9
    """The autocorrelation time of the last trial, in moves."""
    fits: int = 0
    walked: int = 0

    @property
    def power(self) -> float:
        """The power of the density in the present trial. Every other trial explores the tails."""
        return _flattening(self.tried.shape[1] - 2) if self.fits % 2 else 1.0


@dataclass(frozen=True)
class FittedState(State):
    phase: Phase
    kernel: Kernel


@dataclass(frozen=True)
class WarmupState(FittedState, WalkState):
    learning: Learning


@dataclass(frozen=True)
class NoisyState(WalkState):
    phase: Phase = Phase.NOISY


AnyState = WarmupState | FittedState | NoisyState
F = TypeVar("F", bound=FittedState)


@dataclass
class Fitted:
    """Crank-Nicolson and independent moves about a mixture that is fitted in warm-up.

    A step of warm-up makes about 2 n + 4 calls, for n parameters. A later step makes as many moves
    as leave draws little correlated, when each draw takes `thin` steps.
    """

    state_type: ClassVar = AnyState
    thin: int = 1
    findings: Callable[[], Findings | None] = lambda: None
    """Gives what the search of the prior found, from which the mixture starts."""
    _unpacked: tuple[Array, Mixture] | None = field(default=None, init=False, repr=False)

    def start(self, target: Target, rng: np.random.Generator) -> AnyState:
        found = self.findings()
        if found:
            modes = found.modes
            first = rng.choice(len(modes.modes), p=modes.weights) if found.is_smooth else 0
            target = replace(target, start=lambda rng: modes.modes[first].centre)
        start = _WALK.start(target, rng)
        position, density, walk = start.position, start.log_density, start.walk
        if is_noisy(target.log_density(position), density):
            return NoisyState(position, density, walk)
        mixture = found.modes if found else Mixture([Transport(position, walk.factor)])
        phase = Phase.LEARN if found and found.is_smooth else Phase.WALK
        learning = Learning(tried=np.empty((0, target.size + 2)), trial=200 + 30 * target.size)
        return WarmupState(position, density, walk, phase, Kernel(mixture.pack()), learning)

    def step(
        self, target: Target, state: AnyState, rng: np.random.Generator, index: int, warmup: int
    ) -> tuple[AnyState, Statistics]:
        calls = 0

        def log_density(position: Array) -> float:
            nonlocal calls
            calls += 1
            value = float(target.log_density(position))
            return value if math.isfinite(value) else -math.inf

        counted, acceptance = replace(target, log_density=log_density), 0.0
        if isinstance(state, NoisyState):
            moves = math.ceil(_NOISY_MOVES / self.thin)
            for move in range(index * moves, (index + 1) * moves):
                state, walked = _WALK.step(counted, state, rng, move, warmup * moves)
                acceptance += walked["acceptance_rate"] / moves
        elif index >= warmup:
            moves = math.ceil(state.kernel.moves / self.thin)
            state, _, acceptance = self._move(counted, state, rng, moves)
        else:
            acceptance = math.nan
            while isinstance(state, WarmupState) and calls < 2 * target.size + 4:
                state = self._tune(counted, state, rng, index / max(warmup - 1, 1))
            if index == warmup - 1:  # make do with what is known
                while isinstance(state, WarmupState) and state.phase < Phase.LEARN:
                    state = self._tune(counted, state, rng, 1.0)
                state = _ready(state)
        return state, {"lp": state.log_density, "acceptance_rate": acceptance, "calls": calls}

    def _tune(
        self, target: Target, state: WarmupState, rng: np.random.Generator, used: float
    ) -> FittedState:
        """Do a little of the work of warm-up, of which the fraction `used` has gone."""
        learning = state.learning
        if state.phase == Phase.WALK:
            length, walked = max(400, 20 * target.size**2), learning.walked + 1
            state = _WALK.step(target, state, rng, learning.walked, length)[0]
            state = replace(state, learning=replace(learning, walked=walked))
            return state if walked < length and used < 0.75 else self._end_walk(state)
        state, tried, _ = self._move(target, state, rng, 2 * target.size + 4, learning)
        learning = replace(learning, tried=np.vstack([learning.tried, tried]))
        if len(learning.tried) - learning.trial_start < learning.trial:
            return replace(state, learning=learning)
        return self._end_trial(state, learning, rng)

    def _move(
        self,
        target: Target,
        state: F,
        rng: np.random.Generator,
        moves: int,
        learning: Learning | None = None,
    ) -> tuple[F, Array, float]:
        """Return the new state, the rows (proposal, log density, accepted), and the acceptance."""
        mixture, power = self._mixture(state), learning.power if learning else 1.0
        mixture = mixture.widened(power**-0.5) if power < 1 else mixture
        position, density, step = state.position, state.log_density, state.kernel.step
        here = mixture.locate(position[None])
        tried, acceptance = np.empty((moves, target.size + 2)), 0.0
        for row in tried:
            with np.errstate(all="ignore"):
                proposals, tuned, _ = mixture.propose(here, step, rng)
                there = mixture.locate(proposals)
            correction = float(here.log_density[0] - there.log_density[0])
            jump = np.abs(proposals[0] - position).max()
            is_sane = math.isfinite(correction) and jump < LONGEST_JUMP
            proposed = target.log_density(proposals[0]) if is_sane else -math.inf
            accepted, probability = metropolis_rule(power * (proposed - density) + correction, rng)
            row[:-2], row[-2:] = proposals[0], (proposed, accepted)
            acceptance += probability / moves
            if accepted:
                position, density, here = proposals[0], proposed, there
            if learning and tuned[0]:
                step = min(1.0, max(1e-6, step * math.exp(0.1 * (probability - ACCEPTANCE))))
        kernel = replace(state.kernel, step=step)
        moved = replace(state, position=position, log_density=density, kernel=kernel)
        return moved, tried, acceptance

    def _end_walk(self, state: WarmupState) -> WarmupState:
        """Put the random walk's own Gaussian in the place of the first mode."""
        walked = Transport(state.position, state.walk.factor * state.walk.scale)
        mixture = Mixture([walked, *self._mixture(state).modes[1:]])
        kernel = replace(state.kernel, mixture=mixture.pack())
        return replace(state, kernel=kernel, phase=Phase.LEARN)

    def _end_trial(
        self, state: WarmupState, learning: Learning, rng: np.random.Generator
    ) -> FittedState:
        """Keep the mixture if it has proved good, or no better than the last; otherwise refit."""
        mixture, latest = self._mixture(state), learning.tried[learning.trial_start :]
        kernel, time = state.kernel, learning.time
        if learning.power == 1:
            time = _correlation_time(latest)
            kernel = replace(kernel, moves=min(_MOST_MOVES, math.ceil(time / 2 + 0.5)))
            no_better = time > 0.75 * learning.time and len(latest) > 50 * time
            # A short trial can look good because it missed a tail, so a rough fit is redone twice.
            trusted = learning.fits >= 2 or _is_close(mixture, _points(latest))
            if trusted and (no_better or time < _NEARLY_INDEPENDENT):
                return _ready(replace(state, kernel=kernel))
        other_power = replace(learning, fits=learning.fits + 1).power
        before = _points(learning.tried[: learning.trial_start], other_power)
        both = zip(before, _points(latest, learning.power), strict=True)
        points = Points(*map(np.concatenate, both))
        mixture = improved(mixture, points, rng, keep_empty=True)
        trial = min(_LONGEST_TRIAL, round(1.4 * learning.trial))
        learning = Learning(latest, trial, len(latest), time, learning.fits + 1, learning.walked)
        return replace(state, kernel=replace(kernel, mixture=mixture.pack()), learning=learning)

    def _mixture(self, state: FittedState) -> Mixture:
        """Unpack the state's mixture, unless that is the one that was unpacked last."""
        packed = state.kernel.mixture
        if not self._unpacked or self._unpacked[0] is not packed:
            self._unpacked = packed, Mixture.unpack(packed, len(state.position))
        return self._unpacked[1]


def _ready(state: FittedState) -> FittedState:
    """Drop what only warm-up needs."""
    return FittedState(state.position, state.log_density, Phase.READY, state.kernel)


def _flattening(size: int) -> float:
    """Return a power that spreads a density's draws, and leaves them of use when reweighted."""
    return max(0.4, 1 - 1.2 / math.sqrt(size))


def _points(tried: Array, power: float = 1.0) -> Points:
    """Weigh each proposal by the moves for which the chain then stayed there, undoing a `power`."""
    accepted, stays = np.flatnonzero(tried[:, -1]), np.zeros(len(tried))
    stays[accepted] = np.diff(accepted, append=len(tried))
    if power < 1 and accepted.size:
        logs = np.log(stays[accepted]) + (1 - power) * tried[accepted, -2]
        stays[accepted] = stays.sum() * softmax(logs)
    return Points(tried[:, :-2], tried[:, -2], stays).take(np.isfinite(tried[:, -2]))


def _is_close(mixture: Mixture, points: Points) -> bool:
    """Say whether the proposals' log densities are those of a single transported normal."""
    if len(mixture.modes) > 1 or len(points.weights) < 10:
        return False
    normal, log_jacobian = mixture.modes[0].forward(points.positions)
    squares = (normal**2).sum(axis=1)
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
