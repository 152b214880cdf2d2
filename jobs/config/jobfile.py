"""The job file: its keys, and how it is read."""

import codecs
import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    StrictBool,
    StrictInt,
    ValidationError,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.config.validation import explain
from firnfleet.jobs.durations import parse_duration
from firnfleet.jobs.resources import mebibytes

_PATH = re.compile(r'\b(?P<key>file|table|from|study)\s*=\s*"(?:[^"\\\n]|\\.)*"')
_NO_BREAK = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|[\xa0\u202f]""")
"""A string, or else a no-break space, which text copied from a web page brings along."""

EMULATOR = "emulator"
_BUDGET = 2000  # calls
_OF_EMULATOR = {"budget", "restart", "keep"}

Count = Annotated[StrictInt, Field(ge=1)]


def locate(written: str | Path, folder: Path) -> Path:
    """Resolve a path from a job file in `folder`. It may start with `~` or use backslashes."""
    as_written = folder / written
    if as_written.exists():
        return as_written
    return folder / Path(str(written).replace("\\", "/")).expanduser()


def _existing(written: Path, info: ValidationInfo) -> Path:
    path = locate(written, (info.context or {})["folder"])
    if not path.exists():
        raise ValueError(f"there is no file {path}. Paths are relative to the job file")
    return path


def _window(ages: tuple[float, float]) -> tuple[float, float]:
    return min(ages), max(ages)


def _unless(default: object) -> AfterValidator:
    """Make a default the same whether it is written or not."""
    return AfterValidator(lambda value: None if value == default else value)


def _memory(text: str) -> str:
    mebibytes(text)
    return text


def _inside_workdir(pattern: str) -> str:
    parts = Path(pattern).parts
    if not parts or parts[0] == "/" or ".." in parts or any("**" in p != "**" for p in parts):
        raise ValueError(f'{pattern!r} will not do. Match files in workdir, as in "out/**/*.nc"')
    return pattern


def _numbers(given: Any) -> Any:
    if isinstance(given, list):
        return [_numbers(item) for item in given]
    if type(given) not in (int, float):
        raise ValueError(f"{given!r} is not a number. Give a number or a list, with nan for a gap")
    return given


Numbers = Annotated[Any, AfterValidator(_numbers)]
File = Annotated[Path, AfterValidator(_existing)]
Pattern = Annotated[str, AfterValidator(_inside_workdir)]
Window = Annotated[tuple[float, float], AfterValidator(_window)]


class Section(BaseModel):
    """A table of the job file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Reading(Section):
    """The keys that say how to read a file."""

    sheet: str | None = None
    columns: dict[str, str | Count] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: list[float | str] | None = None
    header: Annotated[StrictInt, Field(ge=0)] | None = None

    @property
    def dialect(self) -> dict[str, Any]:
        """The keys that say how to read an ambiguous file."""
        keys = Reading.model_fields.keys() - {"sheet", "columns", "units"}
        return self.model_dump(include=keys, exclude_none=True)


class Data(Reading):
    """`[data.NAME]`: a file, and how to read it."""

    file: File
    label: str | None = None
    copied: Annotated[StrictBool | None, _unless(True), Field(alias="copy")] = None


class Observed(Reading):
    """`[observations.NAME]`: measurements of an output. They stand here, or in a file."""

    model_config = ConfigDict(ser_json_inf_nan="constants")  # NaN marks a gap

    file: File | None = None
    values: Numbers | None = None
    sd: Numbers | None = None
    at: dict[str, Numbers] | None = None
    correlation_length: Annotated[float, Field(gt=0)] | None = None


class Sweep(Section):
    """`[sweep]`: independent members."""

    design: Literal["sobol", "latin", "random", "grid", "sensitivity"] | None = None
    members: Count | None = None
    table: File | None = None
    columns: dict[str, Literal["int", "float", "bool", "text"]] | None = None
    source: Annotated[Path | None, Field(alias="from")] = None
    cross: Annotated[dict[str, list[Any]] | None, _unless({})] = None
    time_limit: float | str | None = None
    restart: Annotated[StrictBool | None, _unless(False)] = None
    keep: Annotated[list[Pattern] | None, _unless([])] = None

    @field_validator("source")
    @classmethod
    def _locate(cls, written: Path | None, info: ValidationInfo) -> Path | None:
        """Do not ask that it exists, since a run keeps the draws."""
        return written and locate(written, (info.context or {})["folder"])

    @model_validator(mode="before")
    @classmethod
    def _fill_in_design(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or "table" in keys or "members" not in keys:
            return keys
        return {"design": "sobol", **keys} if keys.get("from") or keys.get("cross") else keys

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.table and (self.design or self.members):
            raise ValueError("a table gives every member, so remove design and members")
        if self.columns and not self.table:
            raise ValueError("columns gives the types in a table. Remove it")
        if self.source and self.table:
            raise ValueError("from and table both give the members. Remove one")
        if self.source and not self.members:
            raise ValueError("from needs members, the number of draws to take, such as 256")
        if self.source and self.design not in ("sobol", "random"):
            raise ValueError(f"from goes with a sobol or random design, not {self.design}")
        if not (self.table or self.design or self.source or self.cross):
            raise ValueError('add design = "sobol" (or latin, random, grid), or table = "FILE"')
        if self.design not in (None, "grid") and not self.members:
            raise ValueError(f"the {self.design} design needs members, such as members = 256")
        if self.time_limit is not None:
            parse_duration(self.time_limit, "time_limit")
        return self


class Until(Section):
    """When chains count as converged."""

    r_hat: Annotated[float, Field(gt=1)] = 1.01
    ess: Annotated[float, Field(gt=0)] = 400


class Chains(Section):
    """`[chains]`: independent Markov chains. What is left out is the sampler's default."""

    count: Count = 4
    draws: Count | None = None
    until: Until | None = None
    max_draws: Count | None = None
    warmup: Annotated[StrictInt, Field(ge=0)] | None = None
    thin: Count | None = None
    block: Count | None = None
    sampler: str | None = None
    gradient: str | None = None
    particles: Annotated[StrictInt, Field(ge=32, multiple_of=2)] | None = None
    start: Annotated[dict[str, Any] | None, AfterValidator(lambda start: start or None)] = None
    on_error: Annotated[Literal["stop", "reject"] | None, _unless("stop")] = None
    time_limit: float | str | None = None
    budget: Count | None = None
    restart: Annotated[StrictBool | None, _unless(False)] = None
    keep: Annotated[list[Pattern] | None, _unless([])] = None

    @model_validator(mode="before")
    @classmethod
    def _fill_in_emulator(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.get("sampler") == EMULATOR:
            return {"count": 1, "budget": _BUDGET, **keys}
        return keys

    @model_validator(mode="before")
    @classmethod
    def _lift_max_draws(cls, keys: Any) -> Any:
        """Accept `max_draws` inside `until` as well as beside it."""
        if isinstance(keys, dict) and isinstance(keys.get("until"), dict):
            until = dict(keys["until"])
            if "max_draws" in until:
                return {"max_draws": until.pop("max_draws"), **keys, "until": until}
        return keys

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.time_limit is not None:
            parse_duration(self.time_limit, "time_limit")
        given = self.model_dump(exclude_none=True).keys() - (
            {"count"} if self.count == 1 else set()
        )
        if self.sampler == EMULATOR:
            if unused := sorted(given - {"sampler", "on_error", "time_limit", *_OF_EMULATOR}):
                raise ValueError(f"the emulator takes a budget of calls. Remove {unused[0]}")
            return self
        if unused := sorted(given & _OF_EMULATOR):
            raise ValueError(f'{unused[0]} goes with sampler = "emulator". Add that, or remove it')
        if (self.draws is None) == (self.until is None):
            raise ValueError("give one of draws = 1000 and until = { r_hat = 1.01, ess = 400 }")
        if self.draws and self.max_draws:
            raise ValueError("max_draws goes with until, not with draws. Remove it")
        if self.until and self.count < 2:
            raise ValueError("R-hat compares chains, so until needs a count of 2 or more")
        return self


class Change(Section):
    """`[change]` or `[change.NAME]`: two windows of age, in yr BP."""

    earlier: Window
    later: Window

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(self.earlier) <= sum(self.later):
            raise ValueError("earlier must be the older window (ages are in yr BP). Swap the two")
        return self


class Description(Section):
    """`[variables.NAME]`: how a parameter or an output of the user's own function is labelled."""

    units: str = "1"
    long_name: str | None = None
    dims: tuple[str, ...] | None = None
    dtype: Annotated[Literal["float32", "float64"] | None, _unless("float64")] = None


class Needs(Section):
    """`[resources]`: what one call needs."""

    ranks: Annotated[Count | None, _unless(1)] = None
    threads: Annotated[Count | None, _unless(1)] = None
    gpus: Annotated[Annotated[StrictInt, Field(ge=0)] | None, _unless(0)] = None
    memory: Annotated[str, AfterValidator(_memory)] | None = None


class Job(Section):
    """A whole job file, with its paths resolved."""

    model_config = ConfigDict(ser_json_inf_nan="constants")  # a parameter may be inf or nan

    study: str
    setup: str | None = None
    seed: Annotated[StrictInt, Field(ge=0)] = 0
    data: dict[str, Data] = Field(default_factory=dict)
    observations: dict[str, Observed] = Field(default_factory=dict)
    parameters: dict[str, Any] = Field(default_factory=dict)
    variables: dict[str, Description] = Field(default_factory=dict)
    resources: Needs = Needs()
    sweep: Sweep | None = None
    chains: Chains | None = None
    change: dict[str, Change] | None = None
    """Pairs of windows by name, which is "" for the plain `[change]`."""

    @field_validator("change", mode="before")
    @classmethod
    def _name_the_pairs(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        named = {name: pair for name, pair in keys.items() if isinstance(pair, dict)}
        for name in named:
            if not re.fullmatch(r"[\w-]+", name, re.ASCII):
                raise ValueError(f"{name!r} cannot name a pair. Use letters, digits, _ and -")
        plain = {key: keys[key] for key in keys if key not in named}
        return ({"": plain} if plain or not named else {}) | dict(sorted(named.items()))

    @field_serializer("change", mode="wrap", when_used="unless-none")
    def _as_written(self, change: Any, dump: SerializerFunctionWrapHandler) -> Any:
        pairs = dump(change)
        return pairs.pop("", {}) | pairs

    @property
    def calls(self) -> Sweep | Chains | None:
        """The table that has `time_limit`, `restart` and `keep`."""
        return self.sweep or self.chains

    @property
    def changes(self) -> dict[str, Change]:
        """Each pair of windows, by the text that follows `NAME_change` in its variables."""
        return {name and f"_{name}": pair for name, pair in (self.change or {}).items()}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.sweep and self.chains:
            raise ValueError("a job has [sweep] or [chains], not both. Remove one")
        return self


def parse_job(keys: dict[str, Any], folder: Path, overrides: Iterable[str] = ()) -> Job:
    """Override and check the keys of a job whose paths are relative to `folder`."""
    for override in overrides:
        apply_override(keys, override)
    try:
        return Job.model_validate(keys, context={"folder": folder})
    except ValidationError as error:
        raise InputError(explain(error, Job)) from None


def read_job(path: Path, overrides: Iterable[str] = ()) -> Job:
    """Read a job file, and apply overrides of the form `key.path=VALUE`."""
    return parse_job(read_toml(path), path.absolute().parent, overrides)


def read_toml(path: Path) -> dict[str, Any]:
    """Read TOML as editors save it: with a byte-order mark, in UTF-16, with any line ending."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give a TOML file.") from None
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8. Save it as UTF-8.") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = _NO_BREAK.sub(lambda match: match[1] or " ", text)
    try:
        return tomllib.loads(_PATH.sub(_keep_backslashes, text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs quotes, and each key stands once."
        ) from None


def _keep_backslashes(match: re.Match[str]) -> str:
    r"""Take `file = "data\new.csv"` as the Windows path that it is; TOML would see a line feed."""
    with suppress(tomllib.TOMLDecodeError):
        if tomllib.loads(match[0])[match["key"]].isprintable():
            return match[0]
    return match[0].replace("\\", "\\\\")


def apply_override(keys: dict[str, Any], override: str) -> None:
    """Change the keys of a job as `--set` does."""
    path, equals, text = (piece.strip() for piece in override.partition("="))
    *tables, key = path.split(".")
    if not equals or not all([*tables, key]):
        raise InputError(f"--set {override}: write key.path=VALUE, such as sweep.members=512.")
    for name in tables:
        keys = keys.setdefault(name, {})
        if not isinstance(keys, dict):
            raise InputError(f"--set {override}: {name} is a value, not a table. Set it whole.")
    try:
        keys[key] = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError as error:
        if text.startswith(("[", "{", '"', "'")):
            raise InputError(f"--set {override}: the value is not valid TOML: {error}.") from None
        keys[key] = text
    if tables == ["chains"]:
        for displaced in {"draws": ("until", "max_draws"), "until": ("draws",)}.get(key, ()):
            keys.pop(displaced, None)
