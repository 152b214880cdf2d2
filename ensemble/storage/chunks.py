"""The metadata and chunks of Zarr 3 arrays, encoded without the Zarr library.

Zarr takes a few milliseconds to create an array, which would be most of the cost of a small part,
and a worker need not import it. So parts and small arrays are encoded here, with the same codecs.
The tests check that Zarr reads them.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, blosc, zstd
from numpy.typing import DTypeLike, NDArray

from firnfleet.ensemble.model.output_values import TEXT

Shape = tuple[int, ...]
Codecs = Sequence[Mapping[str, Any]]

blosc.use_threads = False  # as Zarr sets it: Blosc's own threads would reorder a chunk's blocks

CHECKSUM_BYTES = 4
CHECKSUM = {"name": "crc32c"}

_LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}
_ZSTANDARD = {"name": "zstd", "configuration": {"level": 1, "checksum": True}}
_LARGEST_FOR_BLOSC = 2**30  # bytes; its limit is just under twice this
_RESIDUE = 0x48674BC7  # the CRC-32C of any bytes that end with their own


def stored_type(dtype: DTypeLike) -> np.dtype[Any]:
    """Return the type in which values are stored, and come back."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "biufUTO":
        raise TypeError(f"Values of the type {dtype} cannot be stored.")
    return np.dtype(TEXT) if dtype.kind in "UTO" else dtype.newbyteorder("<")


def codecs_for(dtype: np.dtype[Any], chunk: Shape) -> Codecs:
    """Return the codecs of a chunk, which compress it and add a checksum.

    With their bytes shuffled, numbers shrink more under LZ4 than unshuffled under Zstandard, and in
    a third of the time.
    """
    if dtype.kind == "T":
        return [{"name": "vlen-utf8", "configuration": {}}, _ZSTANDARD]
    if dtype.itemsize * math.prod(chunk) > _LARGEST_FOR_BLOSC:
        return [_LITTLE_ENDIAN, _ZSTANDARD]
    settings = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle", "blocksize": 0}
    shuffled = {"name": "blosc", "configuration": {"typesize": dtype.itemsize, **settings}}
    return [_LITTLE_ENDIAN, shuffled, CHECKSUM]


def description(shape: Shape, dtype: np.dtype[Any], chunk: Shape, codecs: Codecs) -> dict[str, Any]:
    """Return the contents of an array's `zarr.json`."""
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": "string" if dtype.kind == "T" else dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": {"f": "NaN", "b": False, "T": ""}.get(dtype.kind, 0),
        "codecs": codecs,
    }


def type_of(described: Mapping[str, Any]) -> np.dtype[Any]:
    """Return the dtype of an array from its `zarr.json`."""
    name = described["data_type"]
    return stored_type(TEXT if name == "string" else name)


def one_chunk(shape: Shape) -> Shape:
    """Return the shape of a chunk that holds a whole array."""
    return tuple(max(1, length) for length in shape)


def chunk_key(index: Sequence[int]) -> str:
    """Return the name of a chunk within its array."""
    return "/".join(["c", *map(str, index)])


def whole_array(values: NDArray[Any]) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Encode an array as one chunk. Return its `zarr.json`, and its chunk files by name."""
    dtype, chunk = stored_type(values.dtype), one_chunk(values.shape)
    codecs = codecs_for(dtype, chunk)
    described = description(values.shape, dtype, chunk, codecs)
    if not values.size:
        return described, {}
    content = _encode(values.astype(dtype, copy=False), codecs)
    return described, {chunk_key([0] * values.ndim): content}


def _encode(values: NDArray[Any], codecs: Codecs) -> bytes:
    if values.dtype.kind == "T":
        content = VLenUTF8().encode(values.astype(object).ravel())
    else:
        content = values.ravel()
    if codecs[1]["name"] == "zstd":
        return zstd.compress(content, 1, True)
    compressed = blosc.compress(content, b"lz4", 5, blosc.SHUFFLE)
    return compressed + google_crc32c.value(compressed).to_bytes(CHECKSUM_BYTES, "little")


def decode(
    content: bytes,
    codecs: Codecs,
    dtype: np.dtype[Any],
    chunk: Shape,
    into: NDArray[Any] | None = None,
) -> NDArray[Any]:
    """Decode a chunk whose checksum has been tested. Numbers may go `into` a contiguous array."""
    if dtype.kind == "T":
        return VLenUTF8().decode(zstd.decompress(content)).astype(TEXT).reshape(chunk)
    values = np.empty(chunk, dtype) if into is None else into
    if codecs[1]["name"] == "zstd":
        zstd.decompress(content, values.reshape(-1))
    else:
        blosc.decompress(memoryview(content)[:-CHECKSUM_BYTES], values.reshape(-1))
    return values


def checksum_matches(content: bytes) -> bool:
    """Say whether bytes end with their checksum."""
    return bool(google_crc32c.value(content) == _RESIDUE)
