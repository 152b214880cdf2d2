"""The marginal prior of a variable, which a merge compares with its posterior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from firnfleet.ensemble.design.distributions import Continuous
from firnfleet.ensemble.inference.marginals import FromNormal


@dataclass(frozen=True)
class PriorMarginal:
    """The prior of each element of one variable, and the thresholds for warnings about it.

    Every array, here and in the constructors, is broadcast to the variable's shape. A warning
    about a series names its ages, or else its indices.
    """

    from_normal: FromNormal
    widest: ArrayLike = 0.71
    """An element is mostly prior if its posterior keeps more than this of the prior's width. At the
    default, the prior gives half of the precision. `math.inf` turns the check off."""
    share: float = 0.1
    """A warning needs more than this share of the elements to be mostly prior, or at a bound."""
    furthest: ArrayLike = 3.0
    """An element conflicts with its prior if its median is more s.d. than this from the centre.
    One is enough for a warning, which counts as a misfit. `math.inf` turns the check off."""
    limits: tuple[ArrayLike, ArrayLike] = (-math.inf, math.inf)
    """What is physically possible. To lie against these is a note, and against other bounds a
    warning."""
    nuisance: bool = False
    """Whether nobody expects the data to fix it. Being mostly prior, or against a bound, is then a
    note and no warning."""
    advice: str = ""
    """A sentence that ends each warning, in place of the general advice."""

    @classmethod
    def normal(cls, mean: ArrayLike, sd: ArrayLike, **keys: Any) -> Self:
        """Return a Gaussian prior."""
        return cls(lambda score: np.add(mean, np.multiply(sd, score)), **keys)

    @classmethod
    def lognormal(cls, mu: ArrayLike, sigma: ArrayLike, **keys: Any) -> Self:
        """Return the prior of a variable whose natural logarithm is Gaussian."""
        return cls(lambda score: np.exp(np.add(mu, np.multiply(sigma, score))), **keys)

    @classmethod
    def uniform(cls, low: ArrayLike, high: ArrayLike, **keys: Any) -> Self:
        """Return a flat prior."""
        return cls(
            lambda score: np.add(low, np.subtract(high, low) * scipy.special.ndtr(score)), **keys
        )

    @classmethod
    def of_each(cls, elements: Sequence[Continuous], **keys: Any) -> Self:
        """Return the prior of a vector that has a distribution for each element."""
        return cls(lambda score: [each.from_normal(score) for each in elements], **keys)
