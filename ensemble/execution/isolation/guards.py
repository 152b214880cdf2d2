"""The set of checks that each process applies to a user's model."""

from collections.abc import Callable
from dataclasses import dataclass

from firnfleet.ensemble.execution.isolation.fresh import FreshProcesses
from firnfleet.ensemble.execution.isolation.own_generators import OwnGenerators
from firnfleet.ensemble.execution.isolation.shared_files import SharedFiles
from firnfleet.ensemble.execution.isolation.state import StateCheck
from firnfleet.ensemble.storage.findings import Findings


@dataclass(frozen=True)
class Guards:
    """The checks. `check_inputs` raises `InputError` if a file that the model reads has changed."""

    findings: Findings
    fresh: FreshProcesses
    state: StateCheck
    files: SharedFiles
    generators: OwnGenerators
    check_inputs: Callable[[], None]
