"""The emulator sampler, as rounds of calls that can each be made in parallel.

1. Draw from the prior.
2. Search for modes by Gauss-Newton, from several of those draws.
3. Learn: fit an emulator of the residuals, sample its posterior with the likelihood flattened, and
   call the model there.
4. Correct: call the model at the emulator's draws, and weigh them by true over emulated density.

Points are the priors' normal scores z, and residuals r are whitened, so the log posterior is
−(z·z + r·r) / 2. Each step is a function of its arguments alone, so any process can make it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firnfleet.ensemble.design.streams import Use, stream
from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.inference.emulation import checks, gauss_newton
from firnfleet.ensemble.inference.emulation.annealing import anneal, thinned
from firnfleet.ensemble.inference.emulation.calls import Calls, Indices, effective_size, resample
from firnfleet.ensemble.inference.emulation.emulator import Posterior, fit_emulator
from firnfleet.ensemble.inference.emulation.gauss_newton import Search
from firnfleet.ensemble.inference.emulation.gaussians import Gaussian
from firnfleet.ensemble.inference.emulation.moves import ClusterMoves, HamiltonianMoves
from firnfleet.ensemble.inference.emulation.states import (
    Correcting,
    Learning,
    Rival,
    Searching,
    Starting,
    State,
    Survey,
    pack,
    unpack,
)
from firnfleet.ensemble.model.variables import Array

MOST_ROUNDS = 12
_LAST_SEARCH_ROUND, _MOST_LEARNING_ROUNDS = 7, 5
_PRIOR_PARTS, _SEARCH_PARTS, _LEARNING_PARTS = 10, 16, 12  # a round takes the budget over these
_SEARCHES_END, _LEARNING_ENDS = 0.55, 0.65  # shares of the budget that are spent by then, at most
_MOST_SEARCHES = 12
_RIVAL = 6.0  # nats by which a search's mass may fall short of the greatest
_FEW_UNKNOWNS = 20  # up to which the particles can give a covariance, and be clustered
_POWERS_IF_FEW, _POWERS_IF_MANY = (0.8, 0.5, 0.3, 0.2, 0.1), (1.0, 0.7, 0.7, 0.7, 0.7)
"""The powers of the likelihood, by the number of learning rounds that are left."""
_SCOUTS = 0.25  # the share of an early learning round that does not follow the emulator
_FEWEST_KNOTS, _MOST_KNOTS = 500, 1000  # calls to which an emulator is fitted
_PARTICLES, _SWEEPS = 500, 2
_LAST_PARTICLES, _LAST_SWEEPS = 1400, 10  # the weights cannot show a poorly mixed sampler
_CAPPED_WEIGHTS = 2  # the largest are cut down to the next, lest one call in a tail set an s.d.


@dataclass(frozen=True)
class Round:
    """The `points` at which to call the model, and the `state` that the next step needs."""

    points: Array
    state: dict[str, Array]
    is_last: bool


@dataclass(frozen=True)
class Outcome:
    """Indices of the `draws` among all calls, the weights' ESS, and a doubt for each failed check.

    The draws are resampled by weight or, if the weights fail, are the last round's finished calls.
    """

    draws: Indices
    ess: float
    doubts: tuple[str, ...]


def least_budget(size: int) -> int:
    """Return the fewest calls with which so many unknowns can be sampled."""
    return max(500, 13 * size)


@dataclass(frozen=True)
class Emulation:
    """The rounds for `size` unknowns, in at most `budget` calls.

    `points` and `residuals` always hold all the calls so far, in order. A failed call has NaN.
    """

    size: int
    budget: int
    seed: int

    def first(self) -> Round:
        rng = stream(self.seed, Use.EMULATION, 0)
        return _round(rng.standard_normal((self._prior_calls, self.size)), Starting())

    def after(self, number: int, last: Round, points: Array, residuals: Array) -> Round:
        """Return round `number`, which follows `last`. The first round is number 0."""
        calls, rng = Calls.of(points, residuals), stream(self.seed, Use.EMULATION, number)
        match unpack(last.state):
            case Starting():
                _require(1, calls)
                count = min(_MOST_SEARCHES, self.budget // _SEARCH_PARTS // self._cloud_calls)
                searches = gauss_newton.started(calls, max(1, count))
                return self._search(number, Searching(len(searches), searches), calls, rng)
            case Searching(begun, searches):
                searches = _advanced(searches, calls, len(calls) - len(last.points))
                return self._search(number, Searching(begun, searches), calls, rng)
            case Learning() as state:
                return self._emulate(state, calls, rng)
        raise ValueError("No round follows the last.")

    def conclude(self, last: Round, points: Array, residuals: Array) -> Outcome:
        """Weigh the calls of the last round, and check the result."""
        state, calls = unpack(last.state), Calls.of(points, residuals)
        if not isinstance(state, Correcting):
            raise ValueError("Only the last round can be concluded.")
        rng, first = stream(self.seed, Use.EMULATION, MOST_ROUNDS), len(calls) - len(last.points)
        if not len(finished := calls.finished(first)):
            raise RunError(
                f"The emulator has no draws: all {len(last.points)} calls of its last round "
                "failed. Narrow the priors to where the model runs."
            )
        log_weights = -calls.costs[finished] - state.emulated[finished]
        ess, cap = effective_size(log_weights), np.sort(log_weights)[-_CAPPED_WEIGHTS - 1 :][0]
        draws = finished[resample(np.minimum(log_weights, cap), rng)]
        uneven = checks.uneven_weights(ess, calls.costs[finished], len(last.points))
        enough = checks.ENOUGH_SEARCHES * _SEARCH_PARTS * self._cloud_calls
        doubts = (
            uneven,
            checks.unmixed(state.memory),
            checks.left_out(state, calls, first, draws),
            checks.other_modes(state.survey, enough if enough > self.budget else 2 * self.budget),
        )
        kept = rng.permutation(finished if uneven else draws)
        return Outcome(kept, ess, tuple(filter(None, doubts)))

    @property
    def _cloud_calls(self) -> int:
        """The calls that fix the slopes at one point, with some to spare."""
        return int(1.3 * self.size) + 5

    @property
    def _prior_calls(self) -> int:
        return max(self.budget // _PRIOR_PARTS, self._cloud_calls)

    def _search(
        self, number: int, state: Searching, calls: Calls, rng: np.random.Generator
    ) -> Round:
        """Return a further round of the searches if one is due, or else the first of learning."""
        active = [search for search in state.searches if not search.has_arrived]
        if active and number <= _LAST_SEARCH_ROUND:
            share = self.budget // _SEARCH_PARTS // len(active)
            each = min(max(share, self._cloud_calls), 2 * self._cloud_calls)
            if len(calls) + each * len(active) <= _SEARCHES_END * self.budget:
                return _round(np.vstack([search.propose(each, rng) for search in active]), state)
        survey = self._survey(state, calls)
        rounds = min(_MOST_LEARNING_ROUNDS, MOST_ROUNDS - 1 - number)
        count = self._learning_calls(calls, rounds)
        if self.size <= _FEW_UNKNOWNS:
            each = max(count, _PARTICLES)
            clouds = [rival.laplace.draw(each, rng, widening=2**0.5) for rival in survey.rivals]
            draws = rng.permutation(np.vstack(clouds))
            region = Gaussian.fitted(draws)
            points = _with_scouts(draws[:count], region, rng)
        else:
            region = survey.rivals[0].laplace
            points = region.draw(count, rng)
        return _round(points, Learning(survey, region, rounds - 1))

    def _survey(self, state: Searching, calls: Calls) -> Survey:
        sloped = [search for search in state.searches if search.has_slopes] or state.searches
        ranked = sorted(sloped, key=lambda search: -search.log_mass)
        close = [search for search in ranked if search.log_mass >= ranked[0].log_mass - _RIVAL]
        masses = np.exp([search.log_mass - ranked[0].log_mass for search in close])
        rivals = tuple(
            Rival(search.call, share, search.laplace)
            for search, share in zip(close, masses / masses.sum(), strict=True)
        )
        prior = calls.finished(0, self._prior_calls)
        return Survey(state.begun, rivals, *checks.straightness(ranked[0], calls, prior))

    def _learning_calls(self, calls: Calls, rounds: int) -> int:
        """Return the size of the next round, if so many `rounds` of learning are to come."""
        affordable = (int(_LEARNING_ENDS * self.budget) - len(calls)) // rounds
        return min(affordable, max(self.budget // _LEARNING_PARTS, self._cloud_calls))

    def _emulate(self, state: Learning, calls: Calls, rng: np.random.Generator) -> Round:
        """Fit an emulator, and return a round at draws of its posterior."""
        _require(self.size + 3, calls)
        knots = max(min(max(self.budget // 4, _FEWEST_KNOTS), _MOST_KNOTS), 4 * self.size)
        few, left = self.size <= _FEW_UNKNOWNS, state.rounds_left
        power = (_POWERS_IF_FEW if few else _POWERS_IF_MANY)[left]
        posterior = Posterior(fit_emulator(calls, state.region, knots), power)
        count = self._learning_calls(calls, left) if left else self.budget - len(calls)
        fewest, sweeps = (_PARTICLES, _SWEEPS) if left else (_LAST_PARTICLES, _LAST_SWEEPS)
        particles = count << max(0, math.ceil(math.log2(fewest / count)))
        if few:
            modes = [rival.laplace for rival in state.survey.rivals]
            moves = ClusterMoves(posterior, state.region.widened(), modes)
            draws, memory = anneal(moves, particles, sweeps, rng)
            region = Gaussian.fitted(draws)
        else:
            region = posterior.linearised(rng)
            draws, memory = anneal(HamiltonianMoves(posterior, region), particles, sweeps, rng)
        points = thinned(draws, count, rng)
        if not left:
            emulated = posterior.log_density(np.vstack([calls.points, points]))
            return _round(points, Correcting(state.survey, region, emulated, memory))
        if few and left > 1:
            points = _with_scouts(points, region, rng)
        return _round(points, Learning(state.survey, region, left - 1))


def _round(points: Array, state: State) -> Round:
    return Round(points, pack(state), isinstance(state, Correcting))


def _with_scouts(points: Array, region: Gaussian, rng: np.random.Generator) -> Array:
    """Replace some points by wider draws: an emulator cannot know of a mode where no call was."""
    scouts = int(_SCOUTS * len(points))
    return np.vstack([region.widened().draw(scouts, rng), points[scouts:]])


def _advanced(searches: Sequence[Search], calls: Calls, first: int) -> tuple[Search, ...]:
    """Give each active search its equal share of the calls from `first` on."""
    active = [search for search in searches if not search.has_arrived]
    each = (len(calls) - first) // len(active)
    moved = [
        search.advanced(calls, start, start + each)
        for search, start in zip(active, range(first, len(calls), each), strict=True)
    ]
    return gauss_newton.distinct(moved + [search for search in searches if search.has_arrived])


def _require(needed: int, calls: Calls) -> None:
    if (finished := len(calls.finished())) < needed:
        raise RunError(
            f"The emulator cannot go on: only {finished} of {len(calls)} calls finished with "
            "finite outputs of a usable size. Narrow the priors to where the model runs."
        )
