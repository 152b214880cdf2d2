"""How a distribution is written in a job file."""

import difflib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from firnfleet.ensemble.design.dirichlet import Dirichlet
from firnfleet.ensemble.design.distributions import (
    Choice,
    Continuous,
    Distribution,
    Integers,
    LogNormal,
    LogUniform,
    Normal,
    Periodic,
    Uniform,
)
from firnfleet.ensemble.design.named import ScipyDistribution
from firnfleet.ensemble.design.truncated import cut, log_probability
from firnfleet.ensemble.design.vectors import CorrelatedNormal, Vector
from firnfleet.ensemble.errors import InputError, nearest

_PAIRS = {
    "uniform": "[low, high]",
    "loguniform": "[low, high]",
    "normal": "[mean, sd]",
    "lognormal": "[mu, sigma] of the natural logarithm",
    "integers": "[low, high]",
}
_KINDS = (*_PAIRS, "choice", "multivariate_normal", "dirichlet")
_MODIFIERS = ("bounds", "size", "periodic")
_CORRELATED = "{ normal = [[0, 0], [[1, 0.5], [0.5, 1]]] }, the means and the covariance matrix"
_OTHER_NAMES = {
    "normal": "gauss gaussian",
    "lognormal": "loggaussian",
    "integers": "int ints integer randint discreteuniform",
    "choice": "categorical options values",
    "multivariate_normal": "mvn mvnormal multinormal correlated correlatednormal",
    "expon": "exp exponential",
    "triang": "triangle triangular",
    "weibull_min": "weibull",
    "gumbel_r": "gumbel",
    "t": "student studentt",
    "chi2": "chisquare chisquared",
    "halfnorm": "halfnormal",
    "invgamma": "inversegamma",
}
_LARGEST_SIZE = 10_000  # a sensitivity design takes two dimensions an element, of Sobol's 21,201
_LEAST_WITHIN_BOUNDS = 0.01  # of a correlated normal, whose draws outside them are wasted


def read_distribution(key: str, table: dict[str, Any]) -> Distribution:
    """Return the distribution that a table such as `{ normal = [0, 1], size = 3 }` describes."""
    try:
        kind = _kind(table)
        prior = _unmodified(kind, table[kind])
        if table.get("periodic", False) is not False:
            if table["periodic"] is not True or not isinstance(prior, Uniform) or "bounds" in table:
                raise InputError("an angle is written { uniform = [0, 360], periodic = true }.")
            prior = Periodic(prior.low, prior.high)
        if "bounds" in table:
            prior = _within(prior, table["bounds"])
        return _repeated(prior, table["size"]) if "size" in table else prior
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _choice(options: Any) -> Choice:
    """Return the choice among a list of values."""
    if not isinstance(options, list) or not options:
        raise InputError("choice takes a list of one value or more.")
    kinds = {float if _is_number(option, endless=True) else type(option) for option in options}
    if kinds not in ({float}, {str}, {bool}) or any(option != option for option in options):
        raise InputError("the values must be all numbers, all text, or all true/false.")
    return Choice(tuple(options))


def _kind(table: dict[str, Any]) -> str:
    kinds = [word for word in table if word not in _MODIFIERS]
    if {"cov", "covariance", "corr", "correlation"} & {*kinds}:
        raise InputError(f"a correlated normal is written {_CORRELATED}.")
    if len(kinds) == 1:
        return kinds[0]
    known = [word for word in kinds if word in _KINDS or word in _scipy_families()]
    if len(known) == 1:
        stray = next(word for word in kinds if word not in known)
        raise InputError(f"'{stray}' cannot stand beside {known[0]}. {nearest(stray, _MODIFIERS)}")
    raise InputError("give one distribution, such as { uniform = [0, 1] }.")


def _unmodified(kind: str, values: Any) -> Distribution:
    nested = isinstance(values, list) and any(isinstance(each, list) for each in values)
    if kind == "choice":
        return _choice(values)
    if kind == "dirichlet":
        if not (_are_numbers(values) and len(values) > 1 and min(values) > 0):
            raise InputError(f"dirichlet takes two or more numbers above 0, not {values!r}.")
        return Dirichlet(np.array(values, dtype=float))
    if kind == "multivariate_normal" or (kind == "normal" and nested):
        return _correlated(values)
    if kind not in _PAIRS or (isinstance(values, dict) and kind in _scipy_families()):
        return _from_scipy(kind, values)
    if not (isinstance(values, list) and len(values) == 2 and all(map(_is_number, values))):
        raise InputError(f"{kind} takes two numbers in brackets, {_PAIRS[kind]}, not {values!r}.")
    first, second = map(float, values)
    if kind in ("normal", "lognormal"):
        if second <= 0:
            spread = "the sd" if kind == "normal" else "sigma"
            raise InputError(f"{kind} is {_PAIRS[kind]}, and {spread} must be above 0.")
        return Normal(first, second) if kind == "normal" else LogNormal(first, second)
    if first > second or (first == second and kind != "integers"):
        raise InputError(f"{kind} is [low, high], and {first:g} is not below {second:g}.")
    if kind == "integers":
        if not all(end.is_integer() and abs(end) < 2**53 for end in (first, second)):
            raise InputError(f"the ends of integers are whole numbers below 2^53, not {values!r}.")
        return Integers(range(int(first), int(second) + 1))
    if kind == "loguniform" and first <= 0:
        raise InputError("both ends of loguniform must be above 0.")
    return Uniform(first, second) if kind == "uniform" else LogUniform(first, second)


def _correlated(values: Any) -> CorrelatedNormal:
    if isinstance(values, dict) and values.keys() == {"mean", "cov"}:
        values = [values["mean"], values["cov"]]
    if not (isinstance(values, list) and len(values) == 2 and _are_numbers(values[0])):
        raise InputError(
            f"a correlated normal is written {_CORRELATED}, or "
            "{ multivariate_normal = { mean = [...], cov = [[...], ...] } }."
        )
    mean, rows = values
    size = len(mean)
    if not isinstance(rows, list) or [_are_numbers(r) and len(r) for r in rows] != [size] * size:
        raise InputError(
            f"{size} means need a covariance matrix of {size} rows of {size} numbers, with the "
            f"variances (sd²) on its diagonal, not {rows!r}."
        )
    covariance = np.array(rows, dtype=float)
    scale = np.sqrt(abs(np.outer(covariance.diagonal(), covariance.diagonal())))
    if (abs(covariance - covariance.T) > 1e-8 * scale).any():
        raise InputError("the covariance matrix is not symmetric.")
    try:
        return CorrelatedNormal(np.array(mean, dtype=float), np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        raise InputError(
            "the covariance matrix is not positive definite. Its diagonal holds the variances "
            "(sd²), and the rest is correlation × sd × sd, with correlations between -1 and 1."
        ) from None


def _from_scipy(kind: str, values: Any) -> Continuous:
    if (family := _scipy_families().get(kind)) is None:
        raise InputError(f"unknown distribution '{kind}'. {_hint(kind)}")
    shapes = (family.shapes or "").replace(",", " ").split()
    names = [*shapes, "loc", "scale"]
    usage = f"scipy.stats.{kind} takes ({', '.join([*shapes, 'loc=0', 'scale=1'])})"
    if isinstance(values, list) and len(values) <= len(names):
        given = dict(zip(names, values, strict=False))
    elif isinstance(values, dict):
        given = values
    else:
        raise InputError(f"{usage}, as a list or a table, not {values!r}.")
    for name, value in given.items():
        if name not in names:
            raise InputError(f"{usage}, and no '{name}'.")
        if not _is_number(value, endless=name in shapes):
            raise InputError(f"{usage}, and {name} must be a number, not {value!r}.")
    if missing := [name for name in shapes if name not in given]:
        raise InputError(f"{usage}. Give {' and '.join(missing)}.")
    with np.errstate(all="ignore"):
        prior = ScipyDistribution(family(**given))
        if not prior.support[0] < prior.support[1]:
            written = ", ".join(f"{name} = {value:g}" for name, value in given.items())
            other = " For mu and sigma, write lognormal." if kind == "lognorm" else ""
            raise InputError(f"{usage}, and is not defined for {written}.{other}")
    if kind == "norm":
        return Normal(float(given.get("loc", 0)), float(given.get("scale", 1)))
    return Uniform(*prior.support) if kind == "uniform" else prior


def _scipy_families() -> dict[str, Any]:
    from scipy import stats

    return {
        name: each for name, each in vars(stats).items() if isinstance(each, stats.rv_continuous)
    }


def _hint(kind: str) -> str:
    """Suggest a name only if it is surely the one meant, as a similar name is another prior."""
    from scipy import stats

    word = "".join(filter(str.isalnum, kind.lower()))
    known = {name.replace("_", ""): name for name in (*_scipy_families(), *_KINDS)}
    known |= {other: name for name, others in _OTHER_NAMES.items() for other in others.split()}
    if word not in known:
        if word.startswith("trunc"):
            return "Cut any distribution with bounds: { normal = [3, 2], bounds = [0, inf] }."
        if isinstance(getattr(stats, kind, None), stats.rv_discrete):
            return "Of discrete distributions there are only integers and choice."
    alike = (each for each in known if abs(len(each) - len(word)) < 2 and each[0] == word[:1])
    if close := difflib.get_close_matches(word, alike, n=1, cutoff=0.8):
        return f"Did you mean '{known[close[0]]}'?"
    return f"Choose from: {', '.join(_KINDS)}, or a continuous distribution of scipy.stats."


def _within(prior: Distribution, bounds: Any) -> Distribution:
    pair = isinstance(bounds, list) and len(bounds) == 2
    if not (
        pair and all(_is_number(end, endless=True) for end in bounds) and bounds[0] < bounds[1]
    ):
        raise InputError(f"bounds is [low, high], such as [0, inf], not {bounds!r}.")
    low, high = map(float, bounds)
    if isinstance(prior, Dirichlet):
        raise InputError("dirichlet takes no bounds. Remove them.")
    if isinstance(prior, CorrelatedNormal):
        prior = replace(prior, low=low, high=high)
        scores = np.random.default_rng(0).standard_normal((2000, *prior.shape))
        if prior.contains(prior.from_normal(scores)).mean() < _LEAST_WITHIN_BOUNDS:
            raise InputError(
                f"under 1 % of the correlated normal lies within {bounds}. Widen them."
            )
        return prior
    if isinstance(prior, Integers):
        first, last = prior.extremes()
        first, last = max(first, low), min(last, high)
        if first <= last and (whole := range(math.ceil(first), math.floor(last) + 1)):
            return Integers(whole)
    elif isinstance(prior, Choice):
        if not _is_number(prior.options[0], endless=True):
            raise InputError("bounds go with numbers. Remove them.")
        if kept := tuple(option for option in prior.options if low <= option <= high):
            return Choice(kept)
    elif isinstance(prior, Continuous) and log_probability(prior, low, high) > -math.inf:
        return cut(prior, low, high)
    raise InputError(f"nothing of the distribution lies within the bounds {bounds}.")


def _repeated(prior: Distribution, size: Any) -> Distribution:
    if type(size) is not int or not 1 <= size <= _LARGEST_SIZE:
        raise InputError(f"size is a whole number from 1 to {_LARGEST_SIZE}, not {size!r}.")
    if prior.shape not in ((), (size,)):
        raise InputError(f"size is {size}, but there are {prior.shape[0]} elements. Remove it.")
    return prior if prior.shape else Vector(prior, size)


def _are_numbers(values: Any) -> bool:
    return isinstance(values, list) and bool(values) and all(map(_is_number, values))


def _is_number(value: Any, *, endless: bool = False) -> bool:
    return type(value) in (int, float) and (math.isfinite(value) or (endless and math.isinf(value)))
