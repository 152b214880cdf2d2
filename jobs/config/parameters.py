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
        """Return a parameter's lower and upper limit, each of which may be open or closed."""
        schema = TypeAdapter(cls.model_fields[name].rebuild_annotation()).json_schema()
        numbers = (each for each in schema.get("anyOf", ()) if each.get("type") == "number")
        schema |= next(numbers, {})
        low = schema.get("minimum", schema.get("exclusiveMinimum", -math.inf))
        high = schema.get("maximum", schema.get("exclusiveMaximum", math.inf))
        return float(low), float(high)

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
    default: Any, units: str, long_name: str, *, fixed: bool = False, **limits: Any
) -> Any:
    """Declare a parameter.

    `default` may be `REQUIRED`. A `fixed` parameter takes no distribution, as befits one that
    sets the shape of the result. `limits` are pydantic's: `gt`, `ge`, `lt`, `le`, `min_length`.
    """
    extra: dict[str, Any] = {"units": units, "fixed": fixed}
    return Field(default, description=long_name, json_schema_extra=extra, **limits)
