"""How a study declares the keys of `[parameters]`."""

import math
from dataclasses import replace
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from firnfleet.ensemble.model.variables import Variable

REQUIRED: Any = ...


class Parameters(BaseModel):
    """Base of a study's parameters. Declare each field with `parameter`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def may_vary(cls, name: str) -> bool:
        """Say whether a job may give this parameter a distribution."""
        return not cls._extra(name)["fixed"]

    @classmethod
    def limits(cls, name: str) -> tuple[float, float]:
        """Return the ends of the numbers that a parameter may be, whether or not they count."""
        schema = TypeAdapter(cls.model_fields[name].rebuild_annotation()).json_schema()
        numbers = (each for each in schema.get("anyOf", ()) if each.get("type") == "number")
        schema |= next(numbers, {})
        low = schema.get("minimum", schema.get("exclusiveMinimum", -math.inf))
        high = schema.get("maximum", schema.get("exclusiveMaximum", math.inf))
        return float(low), float(high)

    @classmethod
    def former_values(cls) -> dict[str, Any]:
        """Return the value that each later key has in a run that was stored without it."""
        extras = {name: cls._extra(name) for name in cls.model_fields}
        return {name: extra["formerly"] for name, extra in extras.items() if "formerly" in extra}

    @classmethod
    def variable(cls, name: str, **changes: Any) -> Variable:
        """Describe this parameter as a variable of a result."""
        described = Variable(cls._extra(name)["units"], cls.model_fields[name].description or name)
        return replace(described, **changes)

    @classmethod
    def _extra(cls, name: str) -> dict[str, Any]:
        extra = cls.model_fields[name].json_schema_extra
        assert isinstance(extra, dict), f"declare {name} with parameter()"
        return extra


def parameter(
    default: Any,
    units: str,
    long_name: str,
    *,
    fixed: bool = False,
    formerly: Any = None,
    **limits: Any,
) -> Any:
    """Declare a parameter.

    `default` may be `REQUIRED`. A `fixed` parameter takes no distribution, as befits one that
    sets the shape of the result. `limits` are pydantic's: `gt`, `ge`, `lt`, `le`, `min_length`.

    A key that joins a released study needs `formerly`, the value that gives the released model,
    unless its default does that. Its default is then not None, which a run does not record.
    """
    extra: dict[str, Any] = {"units": units, "fixed": fixed}
    if formerly is not None:
        extra["formerly"] = formerly
    return Field(default, description=long_name, json_schema_extra=extra, **limits)
