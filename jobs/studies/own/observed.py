"""A user's function that returns its outputs, fitted to `[observations]`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.design.streams import Use, stream
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.calls import BadAnswer, checked_outputs
from firnfleet.ensemble.model.output_values import PLAIN
from firnfleet.ensemble.model.outputs import Clean, LabelledOutputs, labels_of
from firnfleet.ensemble.model.variables import Labelled
from firnfleet.jobs.studies.base import DerivedResults
from firnfleet.jobs.studies.observations import (
    observed_data,
    point_axes,
    predictions,
    read_observations,
)
from firnfleet.jobs.studies.own.study import OwnFunction

if TYPE_CHECKING:
    import xarray as xr


class ObservedFunction(OwnFunction):
    """Makes the Gaussian likelihood of the `observed_outputs`, and judges the fit."""

    def prepare(self) -> None:
        super().prepare()
        self.joint = JointPrior(self.priors)
        self.observed_outputs = read_observations(self.job.observations, self)
        self.observed = observed_data(self.observed_outputs)
        for each in self.observed_outputs:
            if name := next(filter(self.priors.__contains__, each.needs), None):
                raise InputError(
                    f"observations.{each.name}: {name} is a parameter. Have the function return "
                    "what is observed under another name."
                )

    def log_likelihood(self, values: Mapping[str, Any], rng: np.random.Generator) -> Any:
        returned = self.evaluate(values, rng)
        try:
            outputs = checked_outputs(returned)
        except BadAnswer as error:
            raise BadAnswer(f"must return its outputs for [observations]. {error}") from None
        try:
            total = sum(o.log_likelihood(o.predict(outputs)) for o in self.observed_outputs)
        except InputError as error:
            raise BadAnswer(f"does not suit {error}") from None
        return float(total), self._for_chains(outputs)

    def evaluate_within_bounds(self, values: Mapping[str, Any], rng: np.random.Generator) -> Any:
        """Make a call of the emulator, whose normal scores ignore a correlated prior's bounds."""
        if not self.joint.contains(values):
            raise ValueError("it lies outside the bounds of a prior, so the model was not called")
        return self.evaluate(values, rng)

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        posterior, axes = result["posterior"].to_dataset(), point_axes(self.observed_outputs)
        shared = {
            name: Labelled(posterior[name].values, "1", name.capitalize(), (name,))
            for name in ("chain", "draw")
        }
        shared |= {axis.dims[0]: axis for axis in axes.values()}
        noisy, pointwise, misfits = dict(shared), dict(shared), []
        chains = [posterior.isel(chain=n) for n in range(posterior.sizes["chain"])]
        rng, shape = stream(self.job.seed, Use.DRAW), (len(chains), posterior.sizes["draw"], -1)
        for each in self.observed_outputs:
            rows = np.concatenate([block for chain in chains for block in predictions(each, chain)])
            name, dims = each.name, ("chain", "draw", *axes[each.name].dims)
            units = posterior[name].attrs.get("units", "1")
            noisy[name] = Labelled(each.with_noise(rows, rng).reshape(shape), units, name, dims)
            pointwise[name] = Labelled(each.pointwise(rows).reshape(shape), "1", name, dims)
            misfits.append(each.misfit(each.chi_square(rows)))
        groups = {"posterior_predictive": noisy, "log_likelihood": pointwise}
        return DerivedResults(groups, misfits=tuple(filter(None, misfits)))

    def _for_chains(self, outputs: Clean) -> Clean:
        """Return the outputs that a draw can hold: numbers, and no parameter's namesake.

        An axis of the observations may differ from draw to draw, so it is stored for each.
        """
        labels, kept = dict(labels_of(outputs)), {}
        for axis in labels.keys() & {each.axis for each in self.observed_outputs}:
            labels[axis] = labels[axis]._replace(coordinate=False)
        for name, values in outputs.items():
            if (label := labels.get(name, PLAIN)).kind == "number" or label.coordinate:
                kept[f"{name}_output" if name in self.priors else name] = values
        return LabelledOutputs(kept, {name: labels[name] for name in labels.keys() & kept.keys()})
