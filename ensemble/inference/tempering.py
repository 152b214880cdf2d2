"""Sequential Monte Carlo from a standard normal prior, through prior × likelihood^β, to β = 1.

A `Stage` says how a population's particles are to move, and `next_stage` makes the next from the
moved ones. Particles move independently, so any number of workers can share them.

A proposal that is fitted to the particles that it moves holds them back, and they lag behind β with
no sign of it. So a population has two halves that never exchange a particle, and each moves by the
mixture that is fitted to the other. At β = 1 the mixtures are fixed, and each further stage is a
*sweep* that gives a draw for each particle.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.inference.proposals.fitting import improved
from firnfleet.ensemble.inference.proposals.mixture import ACCEPTANCE, LONGEST_JUMP, Mixture
from firnfleet.ensemble.inference.proposals.regression import Points
from firnfleet.ensemble.inference.proposals.transport import Transport
from firnfleet.ensemble.inference.search.findings import Findings
from firnfleet.ensemble.model.variables import Array

_GROUP = 64  # particles that share a random stream, and whose arithmetic is done together
_KEPT_ESS = 0.5  # the share of the ESS that a step in β leaves
_EARLY, _EARLY_ESS, _EARLY_MOVES = 3.0, 0.8, 12
"""Within so many nats of the prior, steps are gentler and moves more: a narrow mode is found there
or never."""
_FEWEST_ALIVE = 4  # in a half
_FEWEST_MOVES, _MOST_MOVES, _MOST_TRIES = 3, 60, 8
_LOG_ZERO = -1e300  # stands for −∞, but can be multiplied by zero
_ENOUGH_WEIGHTS = 10  # effective, in each half
_MOST_RISE = 3.0  # standard errors by which the moves may shift the mean log-likelihood
_AIM, _MIXED, _WELL_MIXED = 0.2, 0.4, 0.25  # correlations of particles with where they were
_UNREACHED, _LEAST_LOSS = 3.0, 0.003  # an excess of log p − log q, and the mass that may have it


@dataclass(frozen=True)
class Stage:
    """Each of the `particles`, rows of (position, log-likelihood), is to make `moves` moves.

    With none, they are only to be evaluated. `origins` are the particles as they were resampled,
    `since` moves and `tries` stages ago. `mixtures` and `log_evidence` have an entry for each half.
    `sweep` counts from 0 once draws are kept, and `unmixed` counts the β left before mixing.
    """

    particles: Array
    origins: Array
    mixtures: tuple[Mixture, Mixture]
    log_evidence: tuple[float, float] = (0.0, 0.0)
    beta: float = 0.0
    moves: int = 0
    step: float = 1.0
    since: int = 0
    tries: int = 0
    sweep: int = -1
    unmixed: int = 0
    calls_in_a_row: int = 0
    importance: Sequence[Sequence[float]] = ((_LOG_ZERO,) * 3,) * 2
    """For each half, `Moved.importance` summed over the sweeps so far."""
    log_prior_mass: float = 0.0
    """The logarithm of the standard normal's mass within the prior's bounds."""

    def best_evidence(self) -> list[float]:
        """Return each half's log evidence, by importance sampling if its weights are even enough.

        That is more precise than the product over the steps in β, and a lag does not lower it.
        """
        count, total, squares = np.transpose(self.importance)
        if (2 * total - squares).min() < math.log(_ENOUGH_WEIGHTS):
            return list(self.log_evidence)
        normal = (self.particles.shape[1] - 1) / 2 * math.log(2 * math.pi)
        return list((total - count - normal - self.log_prior_mass).tolist())

    def groups(self) -> list[range]:
        """Return the particles that move together. None spans both halves."""
        half = len(self.particles) // 2
        return [
            range(start, min(start + _GROUP, first + half))
            for first in (0, half)
            for start in range(first, first + half, _GROUP)
        ]


class Moved(NamedTuple):
    """The outcome of a stage's moves, with a row for each particle."""

    trails: Array
    """Rows like `Stage.particles` along the particle's way, of which the last is its end."""
    acceptance: Array
    """The sum of the tuned moves' acceptance probabilities, and the number of those moves."""
    last_accepted: Array
    """The number of the last accepted move, or -1."""
    importance: Array
    """log Σ 1, log Σ w and log Σ w², over the independent proposals, with weights w = p/q."""


def first_stage(positions: Array) -> Stage:
    """Begin with an even number of draws of the prior."""
    size = positions.shape[1]
    prior = Mixture([Transport(np.zeros(size), np.eye(size))])
    particles = np.column_stack([positions, np.zeros(len(positions))])
    return Stage(particles, particles, (prior, prior))


def move(
    stage: Stage,
    group: range,
    wanted: range,
    log_likelihood: Callable[[int, int, Array], float],
    rng: np.random.Generator,
) -> Moved:
    """Move the `wanted` particles of a group, by calls of `log_likelihood(particle, move, x)`.

    The arithmetic is that of the whole group, so the bits do not depend on which are wanted.
    """
    half, size = len(stage.particles) // 2, stage.particles.shape[1] - 1
    mixture, particles = stage.mixtures[group.start // half], stage.particles[group].copy()
    rows = slice(wanted.start - group.start, wanted.stop - group.start)
    acceptance, last = np.zeros((len(group), 2)), np.full(len(group), -1.0)
    importance = np.full((len(group), 3), -np.inf)

    def evaluated(positions: Array, number: int) -> Array:
        found = np.full(len(group), -np.inf)
        for particle in wanted:
            row = particle - group.start
            if np.abs(positions[row] - particles[row, :-1]).max() < LONGEST_JUMP:
                found[row] = log_likelihood(particle, number, positions[row])
        return np.column_stack([positions, found])

    trail = [] if stage.moves else [evaluated(particles[:, :-1], 0)]
    places = 1 if stage.sweep >= 0 else math.ceil(min(1600, 150 * size) / half)
    for number in range(stage.moves):
        with np.errstate(all="ignore"):
            here = mixture.locate(particles[:, :-1])
            positions, tuned, fresh = mixture.propose(here, stage.step, rng)
            fitted = mixture.locate(positions).log_density
        proposed = evaluated(positions, number)
        with np.errstate(all="ignore"):
            weight = np.nan_to_num(
                tempered(proposed, stage.beta) - fitted, nan=_LOG_ZERO, neginf=_LOG_ZERO
            )
            gain = weight - tempered(particles, stage.beta) + here.log_density
            importance[fresh] = np.logaddexp(importance, weight[:, None] * [0, 1, 2])[fresh]
            probability = np.nan_to_num(np.exp(np.minimum(gain, 0)))
        accepted = rng.random(len(group)) < probability
        particles = np.where(accepted[:, None], proposed, particles)
        acceptance += np.column_stack([probability * tuned, tuned])
        last[accepted] = number
        if (number + 1) * places // stage.moves > number * places // stage.moves:
            trail.append(particles)
    return Moved(np.stack(trail, axis=1)[rows], acceptance[rows], last[rows], importance[rows])


def tempered(particles: Array, beta: float) -> Array:
    """Return the log density at rows of (position, log-likelihood), for a β above zero."""
    return beta * particles[..., -1] - (particles[..., :-1] ** 2).sum(axis=-1) / 2


def next_stage(
    stage: Stage,
    moved: Moved,
    rng: np.random.Generator,
    thin: int = 1,
    found: Findings | None = None,
) -> Stage:
    """Stay at this β until the particles have mixed, and then raise it or, at 1, begin to sweep.

    At β = 1, the mixtures gain any modes that they lack and the search of the prior `found`.
    """
    before, particles = stage.particles, moved.trails[:, -1].copy()
    in_a_row = stage.calls_in_a_row + max(stage.moves, 1)
    stage = replace(stage, particles=particles, calls_in_a_row=in_a_row)
    if stage.sweep >= 0:
        added = np.logaddexp.reduce(moved.importance.reshape(2, -1, 3), axis=1)
        importance = np.logaddexp(stage.importance, added).tolist()
        return replace(stage, sweep=stage.sweep + 1, importance=importance)
    if not stage.moves:
        _check_alive(particles)
        return _with_modes(_raise_beta(stage, moved, rng), found)

    since, correlation = stage.since + stage.moves, _correlation(stage.origins, particles)
    rises = particles[:, -1] - before[:, -1]
    lagging = bool(rises.mean() > _MOST_RISE * rises.std() / math.sqrt(len(rises)))
    needed = since * math.log(_AIM) / math.log(np.clip(correlation, 0.03, 0.97))
    total, count = moved.acceptance.sum(axis=0)
    step = stage.step * math.exp(2 * (total / max(count, 1) - ACCEPTANCE))
    moves = int(np.clip(math.ceil(needed), _FEWEST_MOVES, _MOST_MOVES))
    stage = replace(stage, moves=moves, step=min(1.0, max(step, 0.02)), since=since)
    if lagging or correlation > (_MIXED if stage.beta < 1 else _WELL_MIXED):
        if stage.tries + 1 < (_MOST_TRIES if lagging else _MOST_TRIES // 2):
            mixtures = _refitted(stage, moved, stage.beta, rng, lagging=lagging)
            more = int(np.clip(needed - since, _FEWEST_MOVES, min(_MOST_MOVES, 2 * since)))
            more = max(more, moves * lagging)
            return replace(stage, mixtures=mixtures, moves=more, tries=stage.tries + 1)
        stage = replace(stage, unmixed=stage.unmixed + 1)
    if stage.beta < 1:
        return _with_modes(_raise_beta(stage, moved, rng), found)
    return replace(stage, sweep=0, moves=thin * moves)


def _with_modes(stage: Stage, found: Findings | None) -> Stage:
    """Let particles reach any mass that tempering has lost, or never came near."""
    if stage.beta < 1 or not found:
        return stage
    positions, heights = found.sample[:, :-1], found.sample[:, -1]
    with np.errstate(all="ignore"):
        masses = scipy.special.softmax(found.log_weights(positions, heights))
        for mixture, half in zip(stage.mixtures, np.split(stage.particles, 2), strict=True):
            usual = np.median(tempered(half, 1) - mixture.locate(half[:, :-1]).log_density)
            unreached = heights - mixture.locate(positions).log_density > usual + _UNREACHED
            if masses @ unreached > _LEAST_LOSS:
                first, second = (each.joined(found.modes) for each in stage.mixtures)
                return replace(stage, mixtures=(first, second), moves=_MOST_MOVES)
    return stage


def _raise_beta(stage: Stage, moved: Moved, rng: np.random.Generator) -> Stage:
    """Raise β, and resample each half systematically, which keeps relatives side by side."""
    log_likelihoods = stage.particles[:, -1]
    if not stage.beta or stage.beta * log_likelihoods.mean() - max(stage.log_evidence) < _EARLY:
        beta = _next_beta(log_likelihoods, stage.beta, _EARLY_ESS)
        stage = replace(stage, moves=max(stage.moves, _EARLY_MOVES))
    else:
        beta = _next_beta(log_likelihoods, stage.beta, _KEPT_ESS)
    halves, evidence = [], []
    for half, before in zip(np.split(stage.particles, 2), stage.log_evidence, strict=True):
        log_weights = (beta - stage.beta) * half[:, -1]
        evidence.append(before + float(scipy.special.logsumexp(log_weights)) - math.log(len(half)))
        edges = scipy.special.softmax(log_weights).cumsum()
        marks = (np.arange(len(half)) + 1 - rng.random()) / len(half) * edges[-1]
        halves.append(half[np.searchsorted(edges, marks)])
    particles = np.vstack(halves)
    return replace(
        stage,
        particles=particles,
        origins=particles,
        mixtures=_refitted(stage, moved, beta, rng),
        log_evidence=(evidence[0], evidence[1]),
        beta=beta,
        since=0,
        tries=0,
    )


def _next_beta(log_likelihoods: Array, beta: float, kept_ess: float) -> float:
    alive = log_likelihoods[np.isfinite(log_likelihoods)]
    alive = alive[alive > np.median(alive) - 1e100]  # a stand-in for −∞ would hold β at zero

    def is_gentle(rise: float) -> bool:
        weights = scipy.special.softmax(rise * alive)
        return bool(1 / (weights @ weights) >= kept_ess * len(alive))

    if is_gentle(1 - beta):
        return 1.0
    low, high = math.log(max(1e-300, 1e-6 * beta)), math.log(1 - beta)
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if is_gentle(math.exp(middle)) else (low, middle)
    return min(1.0, beta + math.exp(low))


def _refitted(
    stage: Stage, moved: Moved, beta: float, rng: np.random.Generator, *, lagging: bool = False
) -> tuple[Mixture, Mixture]:
    """Fit each half's mixture to the trails of the other half, weighted for `beta`."""
    fits = []
    for mixture, trails in zip(stage.mixtures, np.split(moved.trails, 2)[::-1], strict=True):
        rows = trails.reshape(-1, trails.shape[-1])
        rows = rows[np.isfinite(rows[:, -1])]
        weights = scipy.special.softmax((beta - stage.beta) * rows[:, -1])
        points = Points(rows[:, :-1], tempered(rows, beta), weights).take(weights > 1e-12)
        fits.append(improved(mixture, points, rng, keep_empty=stage.beta == 1, lagging=lagging))
    return fits[0], fits[1]


def _correlation(origins: Array, particles: Array) -> float:
    """Return the greatest correlation of a column with its origins, less what chance adds."""
    before, after = (each.reshape(2, -1, each.shape[1]) for each in (origins, particles))
    with np.errstate(all="ignore"):
        before, after = (each - each.mean(axis=1, keepdims=True) for each in (before, after))
        pairs = ((before, after), (before, before), (after, after))
        both, first, second = ((one * other).sum(axis=(0, 1)) for one, other in pairs)
        greatest = np.nan_to_num(both / np.sqrt(first * second)).max()
    return float(greatest - (1 - greatest) * math.sqrt(math.log(len(both)) / len(particles)))


def _check_alive(particles: Array) -> None:
    alive = np.isfinite(particles[:, -1])
    if min(half.sum() for half in np.split(alive, 2)) < _FEWEST_ALIVE:
        raise RunError(
            f"A population could not start: the likelihood is finite at {alive.sum()} of "
            f"{len(alive)} draws of the prior. Narrow the priors, raise chains.particles, or use "
            "another sampler with chains.start."
        )
