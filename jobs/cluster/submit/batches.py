"""One call of sbatch, and what its options ask for."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from firnfleet.jobs.cluster.limits import format_limit, slurm_seconds
from firnfleet.jobs.cluster.record import MERGE
from firnfleet.jobs.cluster.site import last_value
from firnfleet.jobs.resources import mebibytes

SCRIPTS = Path(__file__).resolve().parents[3] / "slurm"

_TIME_KEYS = {MERGE: "merge_time", "dask": "driver_time"}


def leading_number(text: str | None, default: int = 1) -> int:
    found = re.match(r"\d+", text or "")
    return int(found[0]) if found else default


@dataclass(frozen=True)
class Batch:
    """One call of sbatch, with the script of `kind`. `tasks` are those of an array.

    `size_key` names what the user can lower to make the job smaller.
    """

    kind: str
    name: str
    options: list[str]
    arguments: list[str]
    variables: dict[str, str]
    tasks: Sequence[int] = ()
    size_key: str = "merge_cpus"

    @property
    def script(self) -> Path:
        return SCRIPTS / f"{self.kind}.sbatch"

    @property
    def command(self) -> list[str]:
        return ["sbatch", "--parsable", *self.options, str(self.script), *self.arguments]

    def __str__(self) -> str:
        settings = [f"{name}={shlex.quote(value)}" for name, value in self.variables.items()]
        return " ".join([*settings, shlex.join(self.command)])

    def option(self, name: str) -> str | None:
        return last_value(self.options, name)

    @property
    def minutes(self) -> float:
        return (slurm_seconds(self.option("time") or "") or 0) / 60

    def exceeded_time(self, allowed: float) -> str | None:
        """Return advice if it asks for more than the `allowed` minutes, or None."""
        if self.minutes <= allowed:
            return None
        limit, key = format_limit(int(allowed)), _TIME_KEYS.get(self.kind, "--time")
        return f"allows a time limit of {limit}, not {self.option('time')}. Lower {key}."

    @property
    def cpus(self) -> int:
        """The CPUs of each task."""
        return leading_number(self.option("cpus-per-task"))

    @property
    def tasks_in_job(self) -> int:
        return leading_number(self.option("ntasks"))

    @property
    def nodes(self) -> int:
        """The fewest nodes that it asks for."""
        return leading_number(self.option("nodes"))

    @property
    def gpus(self) -> int:
        """The fewest GPUs that the whole job asks for."""
        gres = re.search(r"\bgpu\b[^,]*", self.option("gres") or "")
        asked = [(self.option("gpus"), 1), (self.option("gpus-per-task"), self.tasks_in_job)]
        asked += [(self.option("gpus-per-node"), self.nodes), (gres and gres[0], self.nodes)]
        return max(n * leading_number(text.rpartition(":")[2]) if text else 0 for text, n in asked)

    @property
    def memory(self) -> int:
        """The fewest MiB that the whole job asks for, or 0."""
        for name, count in (("mem", self.nodes), ("mem-per-cpu", self.cpus * self.tasks_in_job)):
            if leading_number(text := self.option(name) or "", 0):
                return count * (int(text) if text.isdecimal() else mebibytes(text))
        return 0

    def test_command(self) -> list[str]:
        """Return the command that only asks whether the job could ever run."""
        options = [option for option in self.options if not option.startswith("--dependency")]
        return ["sbatch", "--test-only", *options, str(self.script)]
