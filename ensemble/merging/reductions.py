"""Arrays that reduce an ensemble, such as its statistics, written by blocks of columns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import zarr
from numpy.typing import ArrayLike, DTypeLike

from firnfleet.ensemble.merging.blocks import BlockedArray, Columns
from firnfleet.ensemble.merging.writer import folder_of, write_metadata
from firnfleet.ensemble.model.variables import Variable
from firnfleet.ensemble.storage import chunks
from firnfleet.ensemble.storage.chunks import Shape
from firnfleet.ensemble.storage.durable import write_piece


@dataclass(frozen=True)
class Reduction:
    """An array with one chunk for each block of columns of its source, which any step may write."""

    path: Path
    dtype: np.dtype[Any]
    chunk: Shape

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
        """Create one that has `leading` dimensions in the place of those of the ensemble."""
        array = cls(folder_of(group) / name, chunks.stored_type(dtype), (*leading, *source.block))
        shape = (*leading, *source.row)
        description = chunks.description(shape, array.dtype, array.chunk, array._codecs)
        write_metadata(array.path, description, variable)
        return array

    def write(self, columns: Columns, values: ArrayLike) -> None:
        """Store the values for one of the source's `column_blocks`."""
        chunk = np.full(self.chunk, chunks.fill_value(self.dtype), self.dtype)
        chunk[tuple(map(slice, np.shape(values)))] = values
        starts = [0] * (chunk.ndim - len(columns)) + [cut.start for cut in columns]
        key = chunks.chunk_key([at // size for at, size in zip(starts, self.chunk, strict=True)])
        write_piece(self.path / key, lambda: chunks.encode(chunk, self._codecs))

    @property
    def _codecs(self) -> chunks.Codecs:
        return chunks.codecs_for(self.dtype, self.chunk)
