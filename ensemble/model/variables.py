"""How the arrays of a result are described."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Outputs = Mapping[str, ArrayLike]


@dataclass(frozen=True)
class Variable:
    """The description of a quantity that each member or draw gives.

    `dims` leaves out `member`, `chain` and `draw`. Chains must converge on every variable whose
    `monitor` is true. An output that `replaces_parameter` is stored instead of the varied parameter
    of the same name, whose value the result must hold in some other way. `dtype` is the type in
    which numbers are stored.
    """

    units: str
    long_name: str
    dims: tuple[str, ...] = ()
    monitor: bool = True
    attributes: Mapping[str, Any] = field(default_factory=dict)
    replaces_parameter: bool = False
    dtype: str = "float64"


@dataclass(frozen=True)
class Labelled:
    """An array that does not vary over the ensemble: a coordinate, an observation or a finding."""

    values: ArrayLike
    units: str
    long_name: str
    dims: tuple[str, ...] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)
