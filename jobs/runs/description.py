"""The description of a study that a run stores, so that its merge does not need the study."""

import io
import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from firnfleet.ensemble.model.variables import Labelled, Variable
from firnfleet.ensemble.storage.faults import read_file
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.comparison import comparison_label

_GROUPS = ("coordinates", "observed", "comparison")


@dataclass(frozen=True)
class StudyDescription:
    """All that a result holds besides the ensemble and the conclusions. `Study` explains each."""

    variables: dict[str, Variable]
    coordinates: dict[str, Labelled] = field(default_factory=dict)
    observed: dict[str, Labelled] = field(default_factory=dict)
    comparison: dict[str, Labelled] = field(default_factory=dict)
    comparison_label: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    citations: list[str] = field(default_factory=list)
    data_citations: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, study: Study[Any]) -> Self:
        """Describe a study that has been built."""
        return cls(
            variables=study.variables,
            coordinates=study.coordinates,
            observed=study.observed,
            comparison=study.comparison,
            comparison_label=comparison_label(study) if study.comparison else "",
            notes=study.notes,
            warnings=study.warnings,
            citations=list(study.citations),
            data_citations=list(dict.fromkeys(study.data_citations)),
        )

    @property
    def parameters(self) -> set[str]:
        """The names of the parameters that the job varies."""
        return {name for name, each in self.variables.items() if "parameter" in each.attributes}

    def encode(self) -> bytes:
        """Return a NumPy `.npz` file: the arrays as `GROUP/NAME`, and the rest as JSON."""
        labels = vars(self) | {"variables": {k: asdict(v) for k, v in self.variables.items()}}
        arrays: dict[str, Any] = {}
        for group in _GROUPS:
            labels[group] = {}
            for name, array in getattr(self, group).items():
                labels[group][name] = asdict(replace(array, values=()))
                values = np.asarray(array.values)
                if values.dtype.kind in "OT":  # NumPy would pickle these texts
                    values = np.array(values.tolist(), dtype=str)
                arrays[f"{group}/{name}"] = values
        content = io.BytesIO()
        np.savez(content, labels=json.dumps(labels).encode(), **arrays)
        return content.getvalue()

    @classmethod
    def read(cls, file: Path) -> Self | None:
        """Undo `encode`. Return None if the file is missing or damaged."""
        content = io.BytesIO(read_file(file) or b"")
        try:
            arrays = dict(np.load(content, allow_pickle=False))  # which tests the checksums
            labels = json.loads(arrays["labels"].item())
        except Exception:  # what is raised depends on which byte is wrong
            return None
        for name, keys in labels["variables"].items():
            labels["variables"][name] = Variable(**keys | {"dims": tuple(keys["dims"])})
        for group in _GROUPS:
            for name, keys in labels[group].items():
                keys |= {"values": arrays[f"{group}/{name}"], "dims": tuple(keys["dims"])}
                labels[group][name] = Labelled(**keys)
        return cls(**labels)
