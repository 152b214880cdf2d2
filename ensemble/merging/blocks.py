"""The long arrays of a result, which are written by blocks of rows and read by blocks of columns.

Rows are members or draws. Each block of rows is one file, so any process may write any block. If a
block of columns would not fit in memory, the file is a Zarr shard of several chunks, side by side.
The cuts depend on the shape alone, and never on who does the work.
"""

import io
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.storage import chunks
from firnfleet.ensemble.storage.chunks import Shape
from firnfleet.ensemble.storage.durable import write_piece
from firnfleet.ensemble.storage.faults import read_errors, with_retries

Columns = tuple[slice, ...]

_ROW_BLOCK = 2**22  # values
_COLUMN_BLOCK = 4_000_000  # just under the size at which glibc asks the system for fresh pages
_SMALLEST_CHUNK = 2**14
_MOST_COLUMNS = 2**15  # in a block, since the statistics of a few rows outweigh them
_BLOCKS_TO_SHARE, _FEWEST_ROWS = 16, 1024
_ENTRY = np.dtype(("<u8", 2))  # of a shard's index: where a chunk starts, and its length


def block_rows(shapes: Iterable[Shape], members: int | None = None) -> int:
    """Return how many rows to a block, where each row holds arrays of these shapes.

    A sweep of many `members` has several blocks even if they are small, to share out its parts.
    """
    rows = max(1, _ROW_BLOCK // (sum(math.prod(shape) for shape in shapes) + 8))
    return min(rows, max(_FEWEST_ROWS, -(-members // _BLOCKS_TO_SHARE))) if members else rows


@dataclass(frozen=True)
class BlockedArray:
    """An array whose `leading` dimensions, such as chain and draw, are those of the ensemble.

    Rows run along the last of them, `rows` to a block. Each has the shape `row`, which chunks tile
    in blocks of the shape `block`.
    """

    path: Path
    dtype: np.dtype[Any]
    leading: Shape
    row: Shape
    rows: int
    block: Shape

    @classmethod
    def cut(cls, path: Path, dtype: DTypeLike, leading: Shape, row: Shape, rows: int) -> Self:
        """Choose the chunks of a new array, with at most `rows` to a block."""
        rows = max(1, min(rows, leading[-1]))
        columns = max(_COLUMN_BLOCK // max(1, math.prod(leading)), _SMALLEST_CHUNK // rows)
        block = _block(row, min(columns, _MOST_COLUMNS))
        return cls(path, chunks.stored_type(dtype), leading, row, rows, block)

    def description(self) -> dict[str, Any]:
        """Return the contents of its `zarr.json`."""
        block, codecs = (*(1 for _ in self.leading[1:]), self.rows), self._codecs
        if self._sharded:
            shard = {
                "chunk_shape": (*block, *self.block),
                "codecs": codecs,
                "index_codecs": [chunks.LITTLE_ENDIAN, chunks.CHECKSUM],
                "index_location": "end",
            }
            codecs = [{"name": "sharding_indexed", "configuration": shard}]
        shape = (*self.leading, *self.row)
        return chunks.description(shape, self.dtype, (*block, *self.padded_row), codecs)

    @property
    def padded_row(self) -> Shape:
        """The shape of a row, in whole blocks."""
        sizes = zip(chunks.one_chunk(self.row), self.block, strict=True)
        return tuple(-(-size // step) * step for size, step in sizes)

    def column_blocks(self) -> list[Columns]:
        """Return the blocks of a row, in the order in which they are stored."""
        axes = (
            [slice(start, start + step) for start in range(0, size, step)]
            for size, step in zip(self.row, self.block, strict=True)
        )
        return list(itertools.product(*axes))

    def files(self) -> Iterator[Path]:
        """Yield the file of each block of rows."""
        *outer, length = self.leading
        if math.prod(self.row):
            yield from map(self._file, np.ndindex(*outer, -(-length // self.rows)))

    def write_block(self, place: Shape, values: NDArray[Any]) -> None:
        """Store a whole block of padded rows. The last number of `place` counts blocks."""
        if math.prod(self.row):
            write_piece(self._file(place), lambda: self._encoded(values))

    def read_columns(self, columns: Columns, *, transposed: bool = False) -> NDArray[Any]:
        """Return one of `column_blocks` in all rows, of an array of numbers.

        If `transposed`, the shape is the same but each column lies in one stretch of memory. That
        costs little here, while a chunk is still in the processor's cache.
        """
        *outer, length = self.leading
        number = self.column_blocks().index(columns)
        chunk = np.empty((self.rows, *self.block), self.dtype)
        values: Any = np.empty(math.prod(self.leading) * math.prod(self.block), self.dtype)
        if transposed:
            values = values.reshape(math.prod(self.block), -1).T
        values = values.reshape(*self.leading, *self.block)
        for place in np.ndindex(*outer):
            for block, start in enumerate(range(0, length, self.rows)):
                content = self._read_chunk(self._file((*place, block)), number)
                chunks.decode(content, self._codecs, self.dtype, chunk.shape, chunk)
                values[*place, start : start + self.rows] = chunk[: length - start]
        widths = (len(range(size)[cut]) for size, cut in zip(self.row, columns, strict=True))
        return values[..., *map(slice, widths)]

    @property
    def _sharded(self) -> bool:
        return self.padded_row != self.block

    @property
    def _codecs(self) -> chunks.Codecs:
        return chunks.codecs_for(self.dtype, (self.rows, *self.block))

    def _file(self, place: Shape) -> Path:
        return self.path / chunks.chunk_key([*place, *(0 for _ in self.row)])

    def _encoded(self, values: NDArray[Any]) -> Iterator[bytes]:
        sizes = []
        for columns in self.column_blocks():
            pieces = chunks.encode(values[:, *columns], self._codecs)
            sizes.append(sum(map(len, pieces)))
            yield from pieces
        if self._sharded:
            index = np.column_stack([np.cumsum(sizes) - sizes, sizes]).astype(_ENTRY.base)
            yield from chunks.checksummed(index.tobytes())

    def _read_chunk(self, path: Path, number: int) -> bytes:
        def read() -> bytes:
            with path.open("rb") as file:
                if not self._sharded:
                    return file.read()
                count = math.prod(self.padded_row) // math.prod(self.block)
                file.seek(-chunks.CHECKSUM_BYTES - (count - number) * _ENTRY.itemsize, io.SEEK_END)
                start, size = np.frombuffer(file.read(_ENTRY.itemsize), _ENTRY.base).tolist()
                file.seek(start)
                return file.read(size)

        with read_errors(path):
            content = with_retries(read)
        if chunks.CHECKSUM in self._codecs and not chunks.is_sound(content):
            raise RunError(f"{path} does not read back as it was written. Merge again.")
        return content


class RowWriter:
    """Fills an array by rows from `start`, which begins a block. `outer` is its chain, if any."""

    def __init__(self, array: BlockedArray, start: int = 0, outer: Shape = ()) -> None:
        self._array, self._start, self._outer = array, start, outer
        self._buffer = np.empty((array.rows, *array.padded_row), array.dtype)
        self._inside = self._buffer[:, *map(slice, array.row)]
        self._held = 0
        if array.padded_row != array.row:
            for axis, size in enumerate(array.row, 1):
                self._buffer.swapaxes(0, axis)[size:] = chunks.fill_value(array.dtype)

    def append(self, rows: NDArray[Any]) -> None:
        """Add the next rows. Each block is written when it is full, or the array ends."""
        array = self._array
        while len(rows):
            room = min(array.rows, array.leading[-1] - self._start)
            taken, rows = rows[: room - self._held], rows[room - self._held :]
            self._inside[self._held : self._held + len(taken)] = taken
            self._held += len(taken)
            if self._held == room:
                self._buffer[room:] = chunks.fill_value(array.dtype)
                array.write_block((*self._outer, self._start // array.rows), self._buffer)
                self._start, self._held = self._start + room, 0

    def skip(self, count: int) -> None:
        """Add rows of NaN."""
        self.append(np.broadcast_to(np.nan, (count, *self._array.row)))


def _block(shape: Shape, most: int) -> Shape:
    """Return a block of at most `most` values that tiles `shape` evenly, whole in its last axes."""
    block: list[int] = []
    for size in reversed(shape):
        size = max(1, size)
        block.insert(0, math.ceil(size / math.ceil(size / max(1, most))))
        most //= size
    return tuple(block)
