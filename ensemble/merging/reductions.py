"""Arrays that reduce an ensemble, such as its statistics, written in blocks of columns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import zarr
from numpy.typing import ArrayLike, DTypeLike

from firnfleet.ensemble.merging.blocks import BlockedArray, Columns, write_chunks
from firnfleet.ensemble.merging.writer import folder_of, write_metadata
from firnfleet.ensemble.model.variables import Variable
from firnfleet.ensemble.storage import chunks
from firnfleet.ensemble.storage.chunks import Shape


@dataclass(frozen=True)
class Reduction:
    """An array with one file for each block of columns of its source, so no two steps clash."""

    path: Path
    description: dict[str, Any]

    @classmethod
    def create(
        cls,
        group: zarr.Group,
        name: str,
        variable: Variable,
        source: BlockedArray,
        leading: Shape = (),
        dtype: DTypeLike = float,
    ) -> Self:
        """Create an array like `source`, with `leading` dimensions in place of the ensemble's."""
        dtype, chunk = chunks.stored_type(dtype), (*leading, *source.block)
        codecs = chunks.codecs_for(dtype, chunk)
        description = chunks.description((*leading, *source.row), dtype, chunk, codecs)
        write_metadata(folder_of(group) / name, description, variable)
        return cls(folder_of(group) / name, description)

    def write(self, columns: Columns, values: ArrayLike) -> None:
        """Store the values for one of the source's `column_blocks`."""
        write_chunks(self.path, self.description, (..., *columns), np.asarray(values))
