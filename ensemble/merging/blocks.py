"""The large arrays of a result, which are written in blocks of rows and read in blocks of columns.

A row is a member or a draw. Each block of rows is one file, so any process may write any block.
If all columns together would not fit in memory, that file is a Zarr shard, with one chunk for each
block of columns. The blocks depend only on the array's shape, and never on who does the work.

Zarr encodes the files. We read the chunks back ourselves, because Zarr takes over a millisecond
for each, in a single thread, and their number grows as the square of the array's size.
"""

import io
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import zarr
from numpy.typing import ArrayLike, DTypeLike, NDArray
from zarr.codecs import ShardingCodec
from zarr.storage import MemoryStore, StorePath

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.storage import chunks
from firnfleet.ensemble.storage.chunks import Shape
from firnfleet.ensemble.storage.durable import write_scratch_file
from firnfleet.ensemble.storage.faults import read_errors, with_retries

Columns = tuple[slice, ...]

_ROW_BLOCK = 2**22  # values
_COLUMN_BLOCK = 4_000_000  # values; just under the size at which glibc asks for fresh pages
_SMALLEST_CHUNK = 2**14  # values
_MOST_COLUMNS = 2**15  # in a block, since the statistics of a few rows are larger than the rows
_BLOCKS_TO_SHARE, _FEWEST_ROWS = 16, 1024
_ENTRY = np.dtype(("<u8", 2))  # in a shard's index: where a chunk starts, and its length


def block_rows(shapes: Iterable[Shape], members: int | None = None) -> int:
    """Return the number of rows in a block, where each row holds arrays of these shapes.

    A sweep of many `members` gets several blocks even if they are small, so that several workers
    can read its parts.
    """
    rows = max(1, _ROW_BLOCK // (sum(math.prod(shape) for shape in shapes) + 8))
    return min(rows, max(_FEWEST_ROWS, -(-members // _BLOCKS_TO_SHARE))) if members else rows


def write_chunks(path: Path, description: Any, where: Any, values: ArrayLike) -> None:
    """Do `array[where] = values` for the array at `path`. `where` must cover whole files.

    Zarr writes into memory, so that the files reach the disk with our retries and syncs. A chunk of
    fill values is written too, since a missing file must mean that it was lost.
    """
    files: dict[str, Any] = {}
    store = StorePath(MemoryStore(files))
    array = zarr.Array(zarr.AsyncArray(description, store, {"write_empty_chunks": True}))
    array[where] = values
    for key, content in files.items():
        write_scratch_file(path / key, content.as_numpy_array().data)


@dataclass(frozen=True)
class BlockedArray:
    """An array of a result, whose `leading` dimensions are (member) or (chain, draw).

    A row has the shape `row`. A block of rows is `rows` long, along the last leading dimension,
    and a block of columns has the shape `block`.
    """

    path: Path
    dtype: np.dtype[Any]
    leading: Shape
    row: Shape
    rows: int
    block: Shape

    @classmethod
    def cut(cls, path: Path, dtype: DTypeLike, leading: Shape, row: Shape, rows: int) -> Self:
        """Choose the blocks of a new array, with at most `rows` rows in each."""
        rows = max(1, min(rows, leading[-1]))
        columns = max(_COLUMN_BLOCK // max(1, math.prod(leading)), _SMALLEST_CHUNK // rows)
        block = _block(row, min(columns, _MOST_COLUMNS))
        return cls(path, chunks.stored_type(dtype), leading, row, rows, block)

    def description(self) -> dict[str, Any]:
        """Return the contents of its `zarr.json`."""
        rows = (*(1 for _ in self.leading[1:]), self.rows)
        sizes = zip(chunks.one_chunk(self.row), self.block, strict=True)
        shard = (*rows, *(math.ceil(size / step) * step for size, step in sizes))
        chunk = (*rows, *self.block)
        codecs: Any = self._codecs
        if shard != chunk:
            codecs = [ShardingCodec(chunk_shape=chunk, codecs=codecs).to_dict()]
        return chunks.description((*self.leading, *self.row), self.dtype, shard, codecs)

    def column_blocks(self) -> list[Columns]:
        """Return the slices of each block of columns, in the order of a shard's index."""
        axes = (
            [slice(start, start + step) for start in range(0, size, step)]
            for size, step in zip(self.row, self.block, strict=True)
        )
        return list(itertools.product(*axes))

    def files(self) -> Iterator[Path]:
        """Yield the file of each block of rows."""
        *outer, length = self.leading
        if math.prod(self.row):
            yield from map(self._file, np.ndindex(*outer, math.ceil(length / self.rows)))

    def read_columns(self, columns: Columns, *, transposed: bool = False) -> NDArray[Any]:
        """Return one of the `column_blocks` of an array of numbers, in all rows.

        With `transposed`, the shape is the same but each column is contiguous in memory. That
        costs little here, while a chunk is still in the processor's cache.
        """
        *outer, length = self.leading
        blocks = self.column_blocks()
        number = blocks.index(columns)
        chunk = np.empty((self.rows, *self.block), self.dtype)
        values: Any = np.empty(math.prod(self.leading) * math.prod(self.block), self.dtype)
        if transposed:
            values = values.reshape(math.prod(self.block), -1).T
        values = values.reshape(*self.leading, *self.block)
        for chain in np.ndindex(*outer):
            for block, start in enumerate(range(0, length, self.rows)):
                content = self._read_chunk(self._file((*chain, block)), number, len(blocks))
                chunks.decode(content, self._codecs, self.dtype, chunk.shape, chunk)
                values[*chain, start : start + self.rows] = chunk[: length - start]
        widths = (len(range(size)[cut]) for size, cut in zip(self.row, columns, strict=True))
        return values[..., *map(slice, widths)]

    @property
    def _codecs(self) -> chunks.Codecs:
        return chunks.codecs_for(self.dtype, (self.rows, *self.block))

    def _file(self, place: Shape) -> Path:
        return self.path / chunks.chunk_key([*place, *(0 for _ in self.row)])

    def _read_chunk(self, path: Path, number: int, count: int) -> bytes:
        """Return one of the `count` chunks in a file. A shard ends with an index and a checksum."""

        def read() -> bytes:
            with path.open("rb") as file:
                if count == 1:
                    return file.read()
                file.seek(-chunks.CHECKSUM_BYTES - (count - number) * _ENTRY.itemsize, io.SEEK_END)
                start, size = np.frombuffer(file.read(_ENTRY.itemsize), _ENTRY.base).tolist()
                file.seek(start)
                return file.read(size)

        with read_errors(path):
            content = with_retries(read)
        if chunks.CHECKSUM in self._codecs and not chunks.checksum_matches(content):
            raise RunError(f"{path} does not read back as it was written. Merge again.")
        return content


class RowWriter:
    """Fills an array from row `start`, which must begin a block. `outer` is (chain,) or empty."""

    def __init__(self, array: BlockedArray, start: int = 0, outer: Shape = ()) -> None:
        self._array, self._start, self._outer = array, start, outer
        self._buffer = np.empty((array.rows, *array.row), array.dtype)
        self._held = 0

    def append(self, rows: NDArray[Any]) -> None:
        """Add the next rows. Each block is written when it is full, or the array ends."""
        array = self._array
        while len(rows):
            room = min(array.rows, array.leading[-1] - self._start)
            taken, rows = rows[: room - self._held], rows[room - self._held :]
            self._buffer[self._held : self._held + len(taken)] = taken
            self._held += len(taken)
            if self._held == room:
                where = (*self._outer, slice(self._start, self._start + room))
                write_chunks(array.path, array.description(), where, self._buffer[:room])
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
