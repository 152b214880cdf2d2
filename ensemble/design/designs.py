"""Designs of a sweep. The parameters of any range of members can be computed without the rest."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firnfleet.ensemble.design.dirichlet import Dirichlet
from firnfleet.ensemble.design.distributions import (
    Choice,
    Distribution,
    Periodic,
    Range,
    exact_array,
)
from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.design.sobol import sobol_points
from firnfleet.ensemble.design.streams import Use, stream
from firnfleet.ensemble.design.vectors import CorrelatedNormal, Vector, element_of
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array

Columns = dict[str, NDArray[Any]]
Priors = Mapping[str, Distribution]

EXTENSIBLE = ("sobol", "random", "sensitivity")
"""The designs whose first members stay the same when more are asked for."""
_IN_TURN, _BY_WEIGHT = 0, 1  # the streams that choose among draws


@dataclass(frozen=True)
class Design:
    """A design of `size` members. `columns(start, stop)` returns the parameters of a range.

    If it is `crossed`, these are calls, and so many `alike` in a row make one member of the result.
    """

    size: int
    columns: Callable[[int, int], Columns]
    alike: int = 1


def sampled(kind: str, priors: Priors, members: int, seed: int) -> Design:
    """Return a `sobol`, `latin`, `random` or `sensitivity` design."""
    joint, varied = JointPrior(priors), factors(priors)
    size = members * (len(varied) + 2) if kind == "sensitivity" else members

    def columns(start: int, stop: int) -> Columns:
        if not priors:
            return {}
        if kind == "latin":
            points = _latin(joint.size, members, seed)[start:stop]
        elif kind == "sensitivity":
            points = _saltelli(list(varied.values()), start, stop, seed)
        else:
            points = _POINTS[kind](joint.size, start, stop, seed)
        return {name: priors[name].draw(points[:, at]) for name, at in joint.places.items()}

    return Design(size, columns)


def factors(priors: Priors) -> dict[str, int]:
    """Return the factors of a `sensitivity` design, each with its number of dimensions.

    Sobol indices need independent factors. So each element of a vector is a factor, but a
    correlated vector is one factor as a whole.
    """
    found: dict[str, int] = {}
    for name, prior in priors.items():
        if isinstance(prior, Vector):
            found |= {f"{name}[{index}]": 1 for index in range(prior.size)}
        else:
            found[name] = math.prod(prior.shape)
    return found


def grid(priors: Priors, members: int | None) -> Design:
    """Return every combination of the choices, with as many points on each other axis as fit.

    Each element of a vector is an axis. A range includes its ends, or a periodic one the first.
    Any other distribution takes the middles of equally likely intervals.
    """
    joint = JointPrior(priors)
    axes = [element_of(prior) for prior in priors.values() for _ in range(math.prod(prior.shape))]
    for name, at in joint.places.items():
        if isinstance(priors[name], Dirichlet) and isinstance(at, slice):
            axes[at.stop - 1] = Choice([None])  # the last share is what the others leave
    count = _points_per_axis(axes, members)
    shape = [len(axis.options) if isinstance(axis, Choice) else count for axis in axes]
    if math.prod(shape) >= 2**53:
        raise InputError('sweep.design: this grid is too large. Use "sobol".')

    def values(prior: Distribution, indices: NDArray[np.intp]) -> NDArray[Any]:
        if isinstance(prior, Choice):
            return prior.quantile((indices + 0.5) / len(prior.options))
        if isinstance(prior, CorrelatedNormal | Dirichlet):
            return prior.quantile((indices + 0.5) / count)
        if isinstance(prior, Periodic):
            return prior.quantile(indices / count)
        if isinstance(prior, Range) and count > 1:
            return prior.quantile(np.linspace(0, 1, count))[indices]
        return prior.draw((np.arange(count) + 0.5) / count)[indices]

    def columns(start: int, stop: int) -> Columns:
        if not priors:
            return {}
        indices = np.column_stack(np.unravel_index(np.arange(start, stop), shape))
        places = joint.places.items()
        return {name: values(element_of(priors[name]), indices[:, at]) for name, at in places}

    return Design(math.prod(shape), columns)


def table(columns: Mapping[str, ArrayLike]) -> Design:
    """Return a design with one member for each row. With no columns it has a single member."""
    arrays = {
        name: exact_array(column) if isinstance(column, list) else np.asarray(column)
        for name, column in columns.items()
    }
    size = min(map(len, arrays.values()), default=1)
    return Design(size, lambda start, stop: {name: arrays[name][start:stop] for name in arrays})


def with_draws(design: Design, draws: Columns, weights: Array | None, seed: int) -> Design:
    """Give each member one row of the `draws`: by weight, or else each once before any repeats."""
    count = len(next(iter(draws.values())))

    def rows(start: int, stop: int) -> NDArray[np.intp]:
        if weights is not None:
            edges, fractions = np.cumsum(weights), _random(1, start, stop, seed, _BY_WEIGHT)[:, 0]
            return np.searchsorted(edges[:-1], fractions * edges[-1], "right")
        turns = range(start // count, math.ceil(stop / count))
        orders = [stream(seed, Use.DESIGN, _IN_TURN, turn).permutation(count) for turn in turns]
        return np.concatenate(orders)[start % count :][: stop - start]

    def columns(start: int, stop: int) -> Columns:
        taken = rows(start, stop)
        return design.columns(start, stop) | {name: draws[name][taken] for name in draws}

    return Design(design.size, columns)


def crossed(design: Design, cross: Mapping[str, Sequence[Any]]) -> Design:
    """Return a design that repeats each member under every combination of the values."""
    shape = [len(values) for values in cross.values()]
    alike = math.prod(shape)

    def columns(start: int, stop: int) -> Columns:
        members, places = np.divmod(np.arange(start, stop), alike)
        own = design.columns(int(members[0]), int(members[-1]) + 1)
        found = {name: column[members - members[0]] for name, column in own.items()}
        for name, indices in zip(cross, np.unravel_index(places, shape), strict=True):
            found[name] = exact_array(cross[name])[indices]
        return found

    return Design(design.size * alike, columns, alike)


def _points_per_axis(axes: list[Distribution], members: int | None) -> int:
    choices = [prior for prior in axes if isinstance(prior, Choice)]
    combinations = math.prod(len(choice.options) for choice in choices)
    ranges = len(axes) - len(choices)
    if not ranges:
        if members not in (None, combinations):
            raise InputError(
                f"sweep.members: this grid has {combinations} members. Remove the key."
            )
        return 1
    if members is None:
        raise InputError(
            f"sweep.members: a grid over ranges needs it. {combinations * 5**ranges} would give "
            "5 points on each."
        )
    count = max(1, math.floor((members / combinations) ** (1 / ranges) + 1e-9))
    if combinations * count**ranges != members:
        raise InputError(
            f"sweep.members: {members} do not fill this grid. Give {combinations * count**ranges} "
            f"or {combinations * (count + 1) ** ranges}, for {count} or {count + 1} points a range."
        )
    return count


def _random(width: int, start: int, stop: int, seed: int, *indices: int) -> Array:
    rng = stream(seed, Use.DESIGN, *indices)
    assert isinstance(rng.bit_generator, np.random.PCG64)
    rng.bit_generator.advance(start * width)
    return rng.random((stop - start, width))


def _saltelli(widths: list[int], start: int, stop: int, seed: int) -> Array:
    """Return points in Saltelli's groups: A, B, and then A with each factor in turn from B."""
    width, factor = sum(widths), np.repeat(np.arange(len(widths)), widths)
    group, place = np.divmod(np.arange(start, stop), len(widths) + 2)
    pairs = sobol_points(2 * width, int(group[0]), int(group[-1]) + 1, seed)[group - group[0]]
    from_b = (place[:, None] == 1) | (place[:, None] == factor + 2)
    return np.where(from_b, pairs[:, width:], pairs[:, :width])


@cache
def _latin(width: int, members: int, seed: int) -> Array:
    from scipy.stats import qmc

    return qmc.LatinHypercube(width, rng=stream(seed, Use.DESIGN)).random(members)


_POINTS = {"sobol": sobol_points, "random": _random}
