"""The draws of `sweep.from`, as the file in which a run keeps them."""

import hashlib
import io
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from firnfleet.ensemble.design.designs import Columns
from firnfleet.ensemble.design.distributions import Choice, Distribution, exact_array
from firnfleet.ensemble.design.vectors import Vector
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array
from firnfleet.ensemble.storage.faults import read_file

FILE_NAME = "draws.npz"


@dataclass(frozen=True)
class Draws:
    """What a sweep takes from an earlier result. Each of the `columns` has a row for each draw."""

    columns: Columns
    weights: Array | None
    labels: dict[str, list[str]]
    """The units and the long name of each column."""
    fixed: dict[str, object]
    """The fixed parameters that carry over."""
    distinct: int
    notes: list[str]
    warnings: list[str]

    def priors(self) -> dict[str, Distribution]:
        """Return a choice among the values of each column, against which a study checks itself."""
        return {
            name: Choice(np.unique(column).tolist())
            if column.ndim == 1
            else Vector(Choice(column.flat[:1].tolist()), column[0].size)
            for name, column in self.columns.items()
        }

    def fingerprint(self) -> str:
        """Return a checksum of the draws and their weights alone."""
        digest = hashlib.sha256()
        for name, array in sorted(self._arrays().items()):
            digest.update(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes())
        return digest.hexdigest()

    def encode(self) -> bytes:
        """Return a NumPy `.npz` file: the arrays, and the rest as JSON."""
        content, rest = io.BytesIO(), vars(replace(self, columns={}, weights=None))
        np.savez(content, allow_pickle=False, rest=json.dumps(rest).encode(), **self._arrays())
        return content.getvalue()

    @classmethod
    def read(cls, file: Path) -> Self:
        """Undo `encode`."""
        content = io.BytesIO(read_file(file) or b"")
        try:
            arrays = dict(np.load(content, allow_pickle=False))  # which tests the checksums
            rest = json.loads(arrays["rest"].item()) | {"weights": arrays.get("weights")}
            for name in rest["labels"]:
                if (column := arrays.get(f"columns/{name}")) is None:
                    column = exact_array(json.loads(arrays[f"digits/{name}"].item()))
                rest["columns"][name] = column
            return cls(**rest)
        except Exception:  # what is raised depends on which byte is wrong
            raise InputError(
                f"sweep.from: {file} is damaged, or holds no draws. Give a run directory, a "
                "result.zarr or a weighed sweep."
            ) from None

    def _arrays(self) -> Columns:
        arrays: Columns = {} if self.weights is None else {"weights": self.weights}
        for name, column in self.columns.items():
            if column.dtype == object:  # numbers that no NumPy type holds
                arrays[f"digits/{name}"] = np.array(json.dumps(column.tolist()).encode())
            else:
                arrays[f"columns/{name}"] = column
        return arrays
