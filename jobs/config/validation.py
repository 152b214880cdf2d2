"""Turning pydantic's errors into messages that name the key and say what to do."""

from collections.abc import Iterator
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from firnfleet.ensemble.errors import nearest


def explain(error: ValidationError, model: type[BaseModel], prefix: str = "") -> str:
    """Return one line for each wrong key of `model`, whose keys stand under `prefix`."""
    lines: dict[str, str] = {}
    for problem in error.errors():
        path, owner = _follow(model, problem["loc"], problem["type"] == "extra_forbidden")
        key = ".".join(filter(None, [prefix, *path]))
        lines.setdefault(key, _advice(problem, owner))
    return "\n".join(f"{key}: {advice}" if key else advice for key, advice in lines.items())


def _advice(problem: Any, owner: type[BaseModel]) -> str:
    match problem["type"]:
        case "extra_forbidden":
            return f"unknown key. {nearest(str(problem['loc'][-1]), _keys(owner))}"
        case "missing" if isinstance(problem["loc"][-1], int):
            return f"{problem['input']!r} is too short. Give two values."
        case "missing":
            return "this key is required. Add it."
        case "value_error" | "assertion_error":
            return str(problem["ctx"]["error"]).rstrip(".") + "."
        case "model_type" | "dict_type":
            return f"should be a table of keys, not {problem['input']!r}."
        case _:
            return f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r}."


def _follow(
    model: type[BaseModel], location: tuple[int | str, ...], unknown: bool
) -> tuple[list[str], type[BaseModel]]:
    """Return the keys in `location`, less the names of types, and the model that holds the last."""
    path: list[str] = []
    inside: type[BaseModel] | None = model
    free_key = False
    for step in map(str, location):
        if free_key:
            free_key = False
        elif inside and step in _keys(inside):
            model, annotation = inside, _keys(inside)[step].annotation
            free_key = dict in map(get_origin, (annotation, *get_args(annotation)))
            inside = next(_models(annotation), None)
        elif inside and unknown:
            model = inside
        else:
            break
        path.append(step)
    return path, model


def _keys(model: type[BaseModel]) -> dict[str, FieldInfo]:
    return {field.alias or name: field for name, field in model.model_fields.items()}


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _models(argument)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
