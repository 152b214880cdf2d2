"""Any stretch of a scrambled Sobol sequence, from `scipy.stats.qmc`."""

import warnings

from firnfleet.ensemble.design.streams import Use, stream
from firnfleet.ensemble.model.variables import Array


def sobol_points(width: int, start: int, stop: int, seed: int) -> Array:
    """Return the points from `start` up to `stop`, in the unit cube of `width` dimensions.

    SciPy steps through the points before `start`. That takes about 10 ms for a million points
    in 20 dimensions, which is small beside the task that asks for them.
    """
    from scipy.stats import qmc  # slow to import, and most designs do without it

    engine = qmc.Sobol(width, rng=stream(seed, Use.DESIGN))
    if start:
        engine.fast_forward(start)
    with warnings.catch_warnings():
        # The warning is about the size of the whole design, which a stretch does not show.
        warnings.filterwarnings("ignore", "The balance properties")
        return engine.random(stop - start)
