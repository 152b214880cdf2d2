"""The posterior probability of each option of a parameter that is a choice."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr

from firnfleet.ensemble.design.distributions import Choice, Distribution, Integers
from firnfleet.ensemble.design.vectors import element_of, text_options
from firnfleet.ensemble.merging.blocks import BlockedArray
from firnfleet.ensemble.merging.reductions import Reduction
from firnfleet.ensemble.merging.writer import dims_of, put
from firnfleet.ensemble.model.time_units import given_attributes
from firnfleet.ensemble.model.variables import Labelled, Variable

_MOST_INTEGERS = 20  # a longer range is a quantity, which its mean and quantiles describe


def write_probabilities(
    root: zarr.Group, arrays: Mapping[str, BlockedArray], priors: Mapping[str, Distribution]
) -> None:
    """Write the group `probabilities`.

    A choice among texts is stored as an index, whose mean is meaningless, so its summary is set to
    NaN.
    """
    for name, prior in priors.items():
        choice = element_of(prior)
        if not isinstance(choice, Choice) or name not in arrays:
            continue
        if isinstance(choice, Integers) and len(choice.options) > _MOST_INTEGERS:
            continue
        options, texts = list(dict.fromkeys(choice.options)), text_options(prior)
        stored = [texts.index(option) for option in options] if texts else options
        draws: Any = root[f"posterior/{name}"]
        group, dim = root.require_group("probabilities"), f"{name}_option"
        units, long_name = (
            str(given_attributes(draws.attrs)[key]) for key in ("units", "long_name")
        )
        put(group, dim, Labelled(options, units, long_name, (dim,)))
        labels = Variable("1", f"Probability: {long_name}", (dim, *dims_of(draws)[2:]))
        shares = Reduction.create(group, name, labels, arrays[name], (len(options),))
        for block in arrays[name].column_blocks():
            values = arrays[name].read_columns(block)
            shares.write(block, [(values == each).mean(axis=(0, 1)) for each in stored])
        if texts:
            summary: Any = root[f"summary/{name}"]
            summary[...] = np.nan


def scalar_probabilities(root: zarr.Group, name: str) -> dict[str, Any]:
    """Return what `summary.json` adds to a quantity that is a choice."""
    shares: Any = root.get(f"probabilities/{name}")
    if shares is None or shares.ndim != 1:
        return {}
    options: Any = root[f"probabilities/{name}_option"]
    words = (str(o).lower() if isinstance(o, bool) else str(o) for o in options[:].tolist())
    return {"probabilities": dict(zip(words, shares[:].tolist(), strict=True))}
