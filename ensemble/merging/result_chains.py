"""Reading a result's chains, to merge them again."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.merging.blocks import block_rows
from firnfleet.ensemble.merging.chain_sources import DETAILS, Blocks, Labels, Reader
from firnfleet.ensemble.merging.writer import labels_at
from firnfleet.ensemble.model.variables import Labelled, Variable
from firnfleet.ensemble.storage.chunks import Shape
from firnfleet.ensemble.storage.store import Record


@dataclass(frozen=True)
class ChainInResult:
    """A `ChainSource`: its pieces are some `rows` of the result at `path`, of `draws` each.

    `shapes` has the coordinates too, which are read as if every draw held them.
    """

    path: Path
    rows: range
    draws: int
    number: int
    warmup: int
    shapes: dict[str, Shape]
    population: Record | None

    @property
    def length(self) -> int:
        return self.warmup + len(self.rows) * self.draws

    def labels(self, declared: Mapping[str, Variable]) -> Labels:
        variables, coordinates = {}, {}
        for key in self.shapes:
            if (folder := self._folder(key)).parent.name == "posterior":
                if "draw" in (label := labels_at(folder)).dims:
                    dtype = str(zarr.open_array(folder, mode="r").dtype)
                    variables[folder.name] = replace(label, dims=label.dims[2:], dtype=dtype)
                else:
                    coordinates[folder.name] = read_labelled(folder)
        return variables, coordinates

    def types(self, iteration: int) -> Mapping[str, Any]:
        keys = (key for key in self.shapes if key.startswith("sample_stats/"))
        return {key: zarr.open_array(self.path / key, mode="r").dtype for key in keys}

    def reader(self, iterations: range, *, verify: bool = False) -> Reader:
        return partial(self._read, iterations)

    def evidence(self, stop: int) -> Record | None:
        return self.population

    def _folder(self, key: str, prefix: str = "") -> Path:
        return self.path / (prefix + key.replace(DETAILS, "posterior/"))

    def _read(self, iterations: range, shapes: Mapping[str, Shape]) -> Blocks:
        pieces = [("warmup_", self.rows[0], 0, self.warmup)]
        starts = range(self.warmup, self.length, self.draws)
        pieces += [("", r, at, at + self.draws) for r, at in zip(self.rows, starts, strict=True)]
        for prefix, row, start, stop in pieces:
            kept = iterations[bisect_left(iterations, start) : bisect_left(iterations, stop)]
            for key, shape in shapes.items():
                size = block_rows([shape])
                for some in (kept[at : at + size] for at in range(0, len(kept), size)):
                    taken = slice(some[0] - start, some[-1] + 1 - start, some.step)
                    if key not in self.shapes:  # details, for which the chain was too short
                        values: Any = np.nan
                    elif "draw" in labels_at(self._folder(key)).dims:
                        values = read_values(self._folder(key, prefix), (row, taken))
                    else:
                        values = read_values(self._folder(key))
                    yield key, np.broadcast_to(values, (len(some), *shape))


def read_values(folder: Path, where: Any = ...) -> np.ndarray:
    """Read from an array of a result, which tests the checksums of its chunks."""
    try:
        return np.asarray(zarr.open_array(folder, mode="r")[where])
    except (ValueError, RuntimeError, FileNotFoundError) as error:
        raise InputError(f"{folder} is damaged ({error}). Copy the result again.") from None


def read_labelled(folder: Path) -> Labelled:
    """Read a whole array of a result, with its labels."""
    label = labels_at(folder)
    return Labelled(read_values(folder), label.units, label.long_name, label.dims, label.attributes)
