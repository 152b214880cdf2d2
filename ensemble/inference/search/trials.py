"""The rounds of a search. Each is a table of trials that can be made in any order, by anyone."""

import math
from collections.abc import Callable, Generator
from enum import IntEnum
from typing import NamedTuple, TypeVar

import numpy as np

from firnfleet.ensemble.inference.search import bfgs
from firnfleet.ensemble.inference.search.bfgs import Climb, Status
from firnfleet.ensemble.model.variables import Array

STRIDES = 10
"""The steps of BFGS in one trial. A climb goes on in the next round, so a stop loses little."""


class Trial(IntEnum):
    """What is done with each row of a round, and what row comes of it."""

    EVALUATE = 0
    """A position gives its height."""
    START = 1
    """A seed gives one of the target's starting points, and its height."""
    CLIMB = 2
    """A packed climb gives that climb, some strides further on."""
    MEASURE = 3
    """A packed climb and two higher ones give the factor of its Laplace approximation, or zeros if
    no valley parts it from one of them."""


class Round(NamedTuple):
    trial: Trial
    rows: Array


Result = TypeVar("Result")
Rounds = Generator[Round, Array, Result]
"""Yields rounds, is sent the rows that `perform` gave for each, and returns a result."""


def perform(
    trial: Trial,
    row: Array,
    size: int,
    height_at: Callable[[Array], float],
    start: Callable[[np.random.Generator], Array],
) -> Array:
    """Make one trial. Return its row, followed by the number of calls that it took."""
    calls = 0

    def log_density(position: Array) -> float:
        nonlocal calls
        calls += 1
        height = float(height_at(position))
        return height if math.isfinite(height) else -math.inf

    match trial:
        case Trial.EVALUATE:
            found = np.array([log_density(row.copy())])
        case Trial.START:
            position = np.array(start(np.random.default_rng(int(row[0]))), float)
            found = np.append(position, log_density(position))
        case Trial.CLIMB:
            climb = Climb.unpack(row, size)
            for _ in range(STRIDES):
                if climb.status <= Status.CLIMBING:
                    climb = bfgs.stride(log_density, climb)
            found = climb.pack()
        case Trial.MEASURE:
            climb, *higher = (Climb.unpack(each, size) for each in row.reshape(3, -1))
            others = (each for each in higher if math.isfinite(each.height))
            apart = all(bfgs.has_valley(log_density, climb, each) for each in others)
            found = bfgs.laplace_factor(log_density, climb).ravel() if apart else np.zeros(size**2)
    return np.append(found, calls)
