"""What a user's likelihood may return: a number, or a number and derived quantities."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from firnfleet.ensemble.execution.calls import BadAnswer, checked_outputs
from firnfleet.ensemble.model.output_values import PLAIN
from firnfleet.ensemble.model.outputs import Clean, labels_of


def read_answer(answer: Any, parameters: Collection[str]) -> tuple[float, Clean]:
    """Return the log-likelihood and the derived quantities.

    The message of a `BadAnswer` continues a sentence that begins with the function's name.
    """
    if isinstance(answer, float):
        return float(answer), {}
    given = None
    if isinstance(answer, tuple) and len(answer) == 2:
        answer, given = answer
    number = _number(answer)
    if given is None or not math.isfinite(number):
        return number, {}
    try:
        derived = checked_outputs(given)
    except BadAnswer as error:
        raise BadAnswer(f"must return log_likelihood, {{name: value}}. {error}") from None
    for name, label in labels_of(derived).items():
        if label.kind != "number" and not label.coordinate:
            raise BadAnswer(f"can derive only numbers, and {name} is a {label.kind}.")
    for name in derived:
        if name in parameters:
            raise BadAnswer(f"derives {name}, which is a parameter and stored already. Rename it.")
    return number, derived


def per_draw(derived: Clean) -> Clean:
    """Return the derived quantities without their coordinates."""
    if not (labels := labels_of(derived)):
        return derived
    return {k: v for k, v in derived.items() if not (k in labels and labels[k].coordinate)}


def unlike(derived: Clean, earlier: Clean) -> str | None:
    """Say why two draws' derived quantities do not fit into the same arrays, if they do not."""
    if derived is earlier or not (derived or earlier):
        return None
    labels = labels_of(derived)
    for name in derived.keys() | earlier.keys():
        if name not in derived or name not in earlier:
            return f"derives {name} at some points only. Give NaN at the others."
        if getattr(derived[name], "shape", ()) != getattr(earlier[name], "shape", ()):
            return f"derives {name} in shapes that vary. Pad it with NaN."
        if not labels.get(name, PLAIN).agrees_with(labels_of(earlier).get(name, PLAIN)):
            return f"derives {name} in units, dimensions or calendars that vary."
        is_axis = name in labels and labels[name].coordinate
        if is_axis and not np.array_equal(derived[name], earlier[name]):
            return f"gives a coordinate, {name}, that varies. Return it as a plain array."
    return None


def _number(answer: Any) -> float:
    try:
        if np.size(answer) == 1 and not np.iscomplexobj(answer):
            return float(np.ravel(answer)[0] if np.ndim(answer) else answer)
        found = f"{np.size(answer)} values" if np.size(answer) != 1 else "a complex one"
    except (TypeError, ValueError):
        found = f"a {type(answer).__name__}"
    raise BadAnswer(f"must return the log-likelihood as one number, not {found}.")
