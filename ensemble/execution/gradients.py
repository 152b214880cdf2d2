"""Chains on a user's likelihood that comes with its gradient.

The user differentiates by the parameters, while the chain moves among their normal scores. Calls of
the gradient are guarded and numbered together with those of the plain likelihood.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.calls import BadAnswer, Caller
from firnfleet.ensemble.execution.control import Control
from firnfleet.ensemble.execution.likelihood import GuardedStepper, Likelihood, Values, copied
from firnfleet.ensemble.execution.likelihood_values import read_answer
from firnfleet.ensemble.execution.stepping import ChainState, Evaluation
from firnfleet.ensemble.execution.tasks import Task
from firnfleet.ensemble.inference.samplers.base import Posterior
from firnfleet.ensemble.inference.samplers.state import State
from firnfleet.ensemble.inference.scatter import HARMLESS, is_noisy
from firnfleet.ensemble.model.outputs import Clean
from firnfleet.ensemble.model.variables import Array

_STEPS = (1e-5, 1e-3, 1e-7, 1e-4, 1e-2)  # in normal scores: the first that agrees will do
_TOLERANCE = 0.01
_SINGLE_PRECISION = 1e-5  # the relative rounding of a long sum


class Gradient(NamedTuple):
    """A user's function that gives the log-likelihood, and its derivatives by name.

    They may also come in one vector, in the `order` of these names, if there is one.
    """

    name: str
    evaluate: Callable[[Values, np.random.Generator], Any]
    joint: JointPrior
    order: Sequence[str] | None


class GradientStepper(GuardedStepper):
    """Gives the target a gradient, and checks that where each chain starts."""

    def __init__(
        self,
        likelihood: Likelihood,
        gradient: Gradient,
        build: Callable[[Callable[[Values], float]], Posterior],
        caller: Caller,
    ) -> None:
        super().__init__(likelihood, build, caller)
        self._gradient = gradient
        self.target = replace(self.target, gradient=self._differentiate)

    def begin(self, task: Task, control: Control) -> None:
        super().begin(task, control)
        self._timed_gradient = control.meter.timed(self._gradient.evaluate)

    def start(self, rng: np.random.Generator) -> ChainState:
        chain = super().start(rng)
        self._check(chain.state.position)
        return chain._replace(calls=self._calls)

    def density_again(self, chain: ChainState) -> float:
        """Call the function that gave the stored value, since the plain one may round otherwise."""
        self._differentiating = True
        density = super().density_again(chain)
        self._differentiating = False
        return density

    def _differentiate(self, position: Array) -> tuple[float, Array]:
        density = -math.inf
        if np.isfinite(position).all():
            self._differentiating = True
            density = self.posterior.target.log_density(position)
            self._differentiating = False
        if not math.isfinite(density):
            return -math.inf, np.zeros_like(position)
        return density, self._gradient.joint.by_scores(position, self._slopes) - position

    def _evaluate(self, values: Values, noise: int) -> tuple[float, Clean]:
        if not self._differentiating:
            return super()._evaluate(values, noise)
        answer = self._timed_gradient(copied(values), self._unused)
        if isinstance(answer, float) and not math.isfinite(answer):
            return answer, {}
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise self._bad("must return log_likelihood, {parameter: derivative}")
        if math.isfinite(number := read_answer(answer[0], ())[0]):
            self._slopes = self._read_slopes(answer[1])
        return number, {}

    def _read_slopes(self, given: Any) -> Array:
        joint, order = self._gradient.joint, self._gradient.order
        slopes, places = np.empty(joint.size), np.arange(joint.size)
        try:
            if isinstance(given, Mapping) or not order:
                order, given = list(joint.priors), [given[name] for name in joint.priors]
            flat = np.hstack(given if isinstance(given, list | tuple) else [given])
            where = np.hstack([places[joint.places[name]] for name in order])
            slopes[where] = flat.reshape(joint.size)
        except (KeyError, IndexError, TypeError, ValueError):
            raise self._bad(
                f"must give a dict of derivatives, each shaped as its parameter, for "
                f"{', '.join(joint.priors)}"
            ) from None
        return slopes

    def _bad(self, fault: str) -> BadAnswer:
        return BadAnswer(f"has the gradient {self._gradient.name}, which {fault}.")

    def _evaluation_at(self, state: State, current: Evaluation | None) -> Evaluation:
        """Call the plain likelihood at the draw if it derives quantities, or if that is unknown."""
        if not current or current.derived:
            self._forget()
            if math.isfinite(self._log_density(state.position)):
                self._remember(state.position, state.log_density)
            elif not current:
                raise self._mismatch(state.log_density, -math.inf, state.position)
        return super()._evaluation_at(state, current)

    def _check(self, position: Array) -> None:
        """Compare the gradient with central differences of the likelihood itself.

        Rounding or scatter may hide a small slope. So where a step shows the curvature, an error is
        also allowed that is small beside the slope at one s.d. from a peak.
        """
        density, gradient = self._differentiate(position)
        plain = self._log_density(position)
        if is_noisy(self._log_density(position), plain):
            raise InputError("chains.gradient: the likelihood is noisy, so it has none. Remove it.")
        if not math.isclose(density, plain, rel_tol=_SINGLE_PRECISION, abs_tol=HARMLESS):
            raise self._mismatch(density, plain, position)
        for axis, unit in enumerate(np.eye(len(position))):
            given, found = gradient[axis] + position[axis], []
            for step in _STEPS:
                above, below = (self._log_density(position + s * unit) for s in (step, -step))
                if math.isfinite(slope := (above - below) / (2 * step) + position[axis]):
                    found.append(slope)
                    rounding = 1e-14 * (1 + abs(plain)) / _STEPS[0]
                    bend = abs(above + below - 2 * plain)
                    usual = math.sqrt(bend) / step if 0.1 < bend < 100 else 0
                    allowed = 1e-5 + rounding + _TOLERANCE * usual
                    if math.isclose(slope, given, rel_tol=_TOLERANCE, abs_tol=allowed):
                        break
            else:
                if found:
                    raise self._wrong_slope(position, axis, given, found[0])
        self._forget()

    def _mismatch(self, density: float, plain: float, position: Array) -> InputError:
        prior = -0.5 * position @ position
        return InputError(
            f"chains.gradient: {self._gradient.name} gives a log-likelihood of "
            f"{density - prior:.9g} where {self._likelihood.name} gives {plain - prior:.9g}, at "
            f"{self._gradient.joint.values_at(position)}. They must agree, constants included."
        )

    def _wrong_slope(self, position: Array, axis: int, given: float, found: float) -> InputError:
        joint = self._gradient.joint
        places = {name: np.ravel(np.arange(joint.size)[at]) for name, at in joint.places.items()}
        name = next(name for name in places if axis in places[name])
        name += f"[{axis - places[name][0]}]" if joint.priors[name].shape else ""
        scale = joint.by_scores(position, np.eye(joint.size)[axis])[axis]
        return InputError(
            f"chains.gradient: by {name}, {self._gradient.name} gives {given / scale:.6g} but "
            f"differences of {self._likelihood.name} give {found / scale:.6g}, at "
            f"{joint.values_at(position)}. It must be that of the log-likelihood alone."
        )
