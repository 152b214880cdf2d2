"""The contract of the store: a part reads back exactly as it was written, or not at all."""

import zipfile
from contextlib import suppress

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from firnfleet.ensemble.storage import chunks
from firnfleet.ensemble.storage.durable import syncing, write_file
from firnfleet.ensemble.storage.parts import (
    MEMBERS,
    Part,
    contiguous_length,
    cover,
    gaps,
    overlapping,
)
from firnfleet.ensemble.storage.store import DamagedPart, Store

PART = Part(MEMBERS, 0, 3)
ARRAYS = {
    "zeros": np.zeros(3),
    "a/b": np.array([[np.nan, 1 / 3], [np.inf, -0.0], [5e-324, 2]]),
    "text": np.array(["", "δ", "two\nlines"]),
    "flags": np.array([True, False, False]),
    "scalar": np.array(2**63 + 1, dtype=np.uint64),
    "strided": np.arange(12, dtype=">i4").reshape(3, 4).T,
    "empty": np.empty((3, 0)),
}
RECORD = {"big": 2**127, "third": 1 / 3, "low": -np.inf}


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path / "parts", "job")
    store.commit(PART, ARRAYS, RECORD)
    return store


def assert_intact(store):
    assert store.record(PART, verify=True) == RECORD
    np.testing.assert_equal(store.read(PART), ARRAYS)


def test_part_reads_back_and_may_be_committed_twice(store):
    store.commit(PART, ARRAYS, RECORD)
    assert store.parts() == [PART]
    assert_intact(store)
    assert list(store.read(PART, lambda name: name == "text")) == ["text"]


@pytest.mark.parametrize("largest", [2**30, 0], ids=["blosc", "too large for blosc"])
def test_part_is_plain_zarr_with_checksummed_chunks(store, monkeypatch, largest):
    monkeypatch.setattr(chunks, "_LARGEST_FOR_BLOSC", largest)
    store.commit(PART, ARRAYS, RECORD)
    assert_intact(store)
    with zipfile.ZipFile(store.directory / PART.name) as archive:
        archive.extractall(folder := store.directory / "unpacked")
    group = zarr.open_group(folder, mode="r")
    for number, values in enumerate(ARRAYS.values()):
        np.testing.assert_equal(group[str(number)][...], values)
    for chunk in (folder / "1/c/0/0", folder / "2/c/0"):
        chunk.write_bytes(chunk.read_bytes()[:-6] + b"?" + chunk.read_bytes()[-5:])
        with pytest.raises((ValueError, RuntimeError), match=r"checksum|Zstd"):
            group[chunk.relative_to(folder).parts[0]][...]


def zip_again(store, method=zipfile.ZIP_STORED, without=None):
    path = store.directory / PART.name
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist() if name != without}
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in entries.items():
            with archive.open(name, "w", force_zip64=True) as entry:  # lengthens its header
                entry.write(content)


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED])
def test_a_part_that_was_zipped_again_reads_back(store, method):
    zip_again(store, method)
    assert_intact(store)


def test_reading_can_verify_the_arrays_that_are_not_wanted(store):
    path = store.directory / PART.name
    with zipfile.ZipFile(path) as archive:
        chunk = archive.read("1/c/0/0")
    path.write_bytes(path.read_bytes().replace(chunk, chunk[::-1]))
    assert list(store.read(PART, "text".__eq__)) == ["text"]
    with pytest.raises(DamagedPart, match="1/c/0/0"):
        store.read(PART, "text".__eq__, verify=True)
    with pytest.raises(DamagedPart, match="1/c/0/0"):
        store.read(PART)


def test_no_flipped_bit_or_truncation_gives_wrong_values(store):
    path = store.directory / PART.name
    whole = path.read_bytes()
    rng = np.random.default_rng(1)
    flipped = [bytearray(whole) for _ in range(300)]
    for content in flipped:
        content[rng.integers(len(whole))] ^= 1 << rng.integers(8)
    found = 0
    for content in [*flipped, *(whole[:length] for length in range(0, len(whole), 97))]:
        path.write_bytes(content)
        _, damage = store.read_records(verify=True)
        with suppress(DamagedPart):  # as a merge reads it, unverified
            np.testing.assert_equal(store.read(PART), ARRAYS)
        if damage:
            found += 1
            assert PART.name in damage[PART]
        else:  # the bit was in a time stamp or the like
            assert len(content) == len(whole)
            assert_intact(store)
    assert found > 250


def test_lost_chunk_is_not_read_as_zeros(store):
    zip_again(store, without="0/c/0")
    with pytest.raises(DamagedPart, match="a chunk is missing"):
        store.read(PART)


def test_part_of_another_job_is_refused(store):
    with pytest.raises(DamagedPart, match="another job"):
        Store(store.directory, "other").record(PART)


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 9))), st.integers(0, 20))
def test_overlapping_parts_are_counted_once(stretches, start):
    parts = [Part(MEMBERS, first, first + length) for first, length in stretches]
    held = {index for part in parts for index in range(part.start, part.stop)}
    assert [i for part, first in cover(parts, MEMBERS) for i in range(first, part.stop)] == sorted(
        held
    )
    missing = gaps(parts, Part(MEMBERS, start, 25))
    assert [i for gap in missing for i in range(gap.start, gap.stop)] == sorted(
        {*range(start, 25)} - held
    )
    assert [overlapping(missing)(part) for part in parts] == [False] * len(parts)
    probe, meets = (
        Part(MEMBERS, start, start + 3),
        overlapping([p for p, _ in cover(parts, MEMBERS)]),
    )
    assert meets(probe) == bool(held & {*range(start, start + 3)})
    assert contiguous_length(parts, MEMBERS) == min({*range(50)} - held)


def test_a_sync_that_fails_meanwhile_is_raised(tmp_path):
    with pytest.raises(FileNotFoundError), syncing([tmp_path, tmp_path / "lost"]):
        pass


def test_first_writer_wins(tmp_path):
    for content in (b"first", b"second"):
        write_file(tmp_path / "file", content, overwrite=False)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]
