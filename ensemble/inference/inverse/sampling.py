"""The samplers of an inverse problem, and the units in which they move."""

from collections.abc import Callable
from typing import Any, NamedTuple

from firnfleet.ensemble.inference.inverse.bounded import BoundedProblem
from firnfleet.ensemble.inference.inverse.error_models import LAPLACE
from firnfleet.ensemble.inference.inverse.histories import HistoryProblem
from firnfleet.ensemble.inference.inverse.laplace import Modes
from firnfleet.ensemble.inference.inverse.mode_jumps import ModeJumps
from firnfleet.ensemble.inference.inverse.scale_mixture import ScaleMixture
from firnfleet.ensemble.inference.samplers.base import Sampler, Target
from firnfleet.ensemble.inference.samplers.hamiltonian import Hamiltonian
from firnfleet.ensemble.inference.samplers.reflecting import ReflectingHamiltonian
from firnfleet.ensemble.inference.samplers.split import SplitHamiltonian
from firnfleet.ensemble.model.variables import Array


class Sampling(NamedTuple):
    """A target and its sampler. `position` maps a point of the target to one of the problem."""

    target: Target
    sampler: Sampler
    position: Callable[[Array], Array] = lambda point: point


def about_the_modes(modes: Modes, sampler: str, long_every: int = 0) -> Sampling:
    """Return `"split"` or `"hamiltonian"`, in units in which the best mode is standard normal.

    Where there are rival modes, the sampler is one that jumps between them. `long_every` is that
    of `SplitHamiltonian`.
    """
    best, problem = modes.best, modes.best.density
    split = SplitHamiltonian(long_every=long_every)
    if len(modes.weights) > 1:
        jumps = ModeJumps(modes, split)
        return Sampling(jumps.target(), jumps, jumps.position)
    if sampler == "hamiltonian":
        return Sampling(best.whitened(), Hamiltonian(adapt_metric=False), best.position)
    if isinstance(problem, HistoryProblem) and all(
        each.errors is LAPLACE for each in problem.observations.values()
    ):
        mixture = ScaleMixture(problem, best)
        return Sampling(mixture.target(), mixture)
    return Sampling(best.whitened(), split, best.position)


def within_bounds(problem: BoundedProblem[Any]) -> Sampling:
    """Return Hamiltonian chains that bounce off the bounds, each from a search of its own."""
    prior, start = problem.unknowns.prior, problem.bounded_search().best_fit
    return Sampling(
        Target(problem.size, problem.log_density, start, problem.gradient),
        ReflectingHamiltonian(prior.low, prior.high, problem.curvature),
    )
