"""The site file, which holds the settings of one cluster."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, StrictBool, StrictInt, ValidationError, model_validator

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.launchers import LAUNCHER
from firnfleet.jobs.cluster.limits import parse_limit, slurm_seconds
from firnfleet.jobs.config.jobfile import Count, Section, read_toml
from firnfleet.jobs.config.validation import explain
from firnfleet.jobs.durations import parse_duration

_LONGEST_WARNING = 65535  # seconds, in --signal


def _like(pattern: str, advice: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text) or not text.isprintable():
            raise ValueError(f"{text!r} will not do. {advice}")
        return text

    return AfterValidator(check)


def _command(text: str) -> str:
    if not shlex.split(text):
        raise ValueError("give a command, or remove the key")
    return text


def _limit(text: str) -> str:
    try:
        parse_limit(text, "")
    except InputError as error:
        raise ValueError(str(error).removeprefix(": ")) from None
    return text


def _seconds(text: str) -> int:
    """Read a time as `--time` is read, but to the second."""
    return slurm_seconds(text.strip()) or round(parse_duration(text, "warning_time"))


def _warning(text: str) -> str:
    if not 1 <= _seconds(_limit(text)) <= _LONGEST_WARNING:
        raise ValueError("SLURM takes a warning of 1 second to 18 hours")
    return text


def _as_options(values: Mapping[str, object]) -> list[str]:
    return [f"--{name}={value}" for name, value in values.items() if value]


def last_value(options: Sequence[str], name: str) -> str | None:
    """Return the value that sbatch takes for an option, which is the last that it is given."""
    values = [option.partition("=")[2] for option in options if option.startswith(f"--{name}=")]
    return values[-1] if values else None


Name = Annotated[str, _like(r".+", "Give a name, or remove the key")]
Memory = Annotated[str, _like(r"(?i)\d+[KMGT]B?|0", 'Write a whole number and a unit, as in "2G"')]
Module = Annotated[str, _like(r"\S+", "Give each module as an item of its own")]
Command = Annotated[Name, AfterValidator(_command)]
Limit = Annotated[str, AfterValidator(_limit)]
Cap = Annotated[StrictInt, Field(ge=0)]
Line = Annotated[str, _like(r".*", "Give each line as an item of its own")]
SbatchOption = Annotated[str, _like(r"--[\w-]+(=.*)?", 'Write each as "--name" or "--name=value"')]


class Site(Section):
    """The keys of a site file. `slurm/site.toml` explains them."""

    partition: Name | None = None
    account: Name | None = None
    qos: Name | None = None
    memory_per_cpu: Memory | None = None
    memory_per_node: Memory | None = None
    options: list[SbatchOption] = Field(default_factory=list)
    modules: list[Module] = Field(default_factory=list)
    setup: list[Line] = Field(default_factory=list)
    python: Command | None = None
    max_requeues: Cap | None = None
    max_retries: Cap | None = None
    warning_time: Annotated[str, AfterValidator(_warning)] | None = None
    submit_from_nodes: StrictBool = True
    workers_per_job: Count | None = None
    max_running_tasks: Count | None = None
    merge_time: Limit | None = None
    merge_memory: Memory | None = None
    merge_cpus: Count | None = None
    merge_options: list[SbatchOption] = Field(default_factory=list)
    driver_time: Limit | None = None
    mpi_launcher: Command | None = None
    launcher: Command | None = None
    gpu_type: Name | None = None
    gpus_for_every_job: StrictBool | None = None
    interface: Name | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.memory_per_cpu and self.memory_per_node:
            raise ValueError("SLURM takes memory_per_cpu or memory_per_node, not both. Remove one")
        return self

    @property
    def sbatch_options(self) -> list[str]:
        """The sbatch options of the jobs that compute."""
        values = {
            "partition": self.partition,
            "account": self.account,
            "qos": self.qos,
            "mem-per-cpu": self.memory_per_cpu,
            "mem": self.memory_per_node,
        }
        return _as_options(values) + self.options

    @property
    def sbatch_options_without_gpus(self) -> list[str]:
        """The sbatch options of the jobs that only drive or merge, and so need no GPU."""
        kept = []
        for option in self.sbatch_options:
            name, _, value = option.partition("=")
            others = [item for item in value.split(",") if not re.match(r"(gres[/:])?gpu\b", item)]
            if name == "--gres" and others:
                kept.append(f"--gres={','.join(others)}")
            elif name != "--gres" and not re.search("gpu|gres|tres-", name):
                kept.append(option)
        if not self.gpus_for_every_job:
            return kept
        kind = re.search(r"--(?:gres=(?:\S*,)?gpu:|gpus[\w-]*=)([^\s:,]+):", " ".join(self.options))
        return [*kept, self.gpu_option("gpus", 1, kind and kind[1])]

    def gpu_option(self, name: str, count: int, kind: str | None = None) -> str:
        """Return an option that asks for GPUs, of the site's type."""
        return f"--{name}={':'.join(filter(None, [self.gpu_type or kind, str(count)]))}"

    @property
    def sbatch_options_of_merge(self) -> list[str]:
        """The sbatch options of the merge job. It is one task, however MPI ranks are placed."""
        dropped: tuple[str, ...] = ("--ntasks", "--nodes=")
        if self.merge_memory:
            dropped += ("--mem=", "--mem-per-cpu=")
        options = [
            each for each in self.sbatch_options_without_gpus if not each.startswith(dropped)
        ]
        nodes = 1 if last_value(self.options, "nodes") else None
        own = {"cpus-per-task": self.merge_cpus, "mem": self.merge_memory, "nodes": nodes}
        return options + _as_options(own) + self.merge_options

    @property
    def clusters(self) -> str | None:
        """Where the jobs go, if not to the cluster that they are submitted on."""
        chosen = last_value(self.options, "clusters") or last_value(self.options, "cluster")
        return chosen or os.environ.get("SBATCH_CLUSTERS")

    @property
    def warning_seconds(self) -> int:
        return _seconds(self.warning_time) if self.warning_time else 0

    @property
    def variables(self) -> dict[str, str]:
        """The settings that reach the scripts through their environment."""
        *container, python = shlex.split(self.python) if self.python else [""]
        values = {
            "FIRNFLEET_PYTHON": os.path.expanduser(python) or None,  # noqa: PTH111 (it keeps "./")
            "FIRNFLEET_CONTAINER": shlex.join(container) or None,
            "FIRNFLEET_MODULES": " ".join(self.modules) or None,
            "FIRNFLEET_SETUP": "\n".join(self.setup) or None,
            "FIRNFLEET_MAX_REQUEUES": self.max_requeues,
            "FIRNFLEET_MAX_RETRIES": self.max_retries,
            "FIRNFLEET_MPI_LAUNCHER": self.mpi_launcher,
            LAUNCHER: self.launcher,
        }
        return {name: str(value) for name, value in values.items() if value is not None}


def read_site(path: str | Path | None) -> Site:
    """Read a site file. Without one, SLURM's own defaults hold."""
    if path is None:
        return Site()
    try:
        return Site.model_validate(read_toml(Path(path)))
    except ValidationError as error:
        raise InputError(f"In the site file {path}:\n{explain(error, Site)}") from None
