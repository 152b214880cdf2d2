"""A trajectory that is turned round comes back, or else the Metropolis rule does not hold."""

import numpy as np
import pytest

from firnfleet.ensemble.inference.samplers import split
from firnfleet.ensemble.inference.samplers.reflecting import (
    Metric,
    ReflectingHamiltonian,
    ReflectingState,
)
from tests.samplers.chains import target_of

QUARTIC = target_of(1, lambda x: (-(x[0] ** 4), -4 * x**3))


def split_trajectory(position, momentum):
    state = split.SplitState(position, 0.0, QUARTIC.gradient(position)[1] + position, 0.3)
    return split._trajectory(QUARTIC, state, np.array([momentum]), 0.3, 3)


def reflecting_trajectory(position, momentum):
    metric = Metric(np.eye(1), np.eye(1), np.empty((0, 1)))
    state = ReflectingState(position, 0.0, QUARTIC.gradient(position)[1], 0.3, metric)
    sampler = ReflectingHamiltonian(low=-1.0, high=0.8)
    return sampler._trajectory(QUARTIC, state, np.array([momentum]), 0.3, 3)


@pytest.mark.parametrize("trajectory", [split_trajectory, reflecting_trajectory])
def test_a_trajectory_is_reversible(trajectory):
    end, energy = trajectory(np.array([0.6]), 1.5)
    speed = np.sqrt(2 * (energy + end.log_density))
    returns = [trajectory(end.position, sign * speed)[0].position[0] for sign in (1, -1)]
    assert pytest.approx(0.6, abs=1e-12) in returns
