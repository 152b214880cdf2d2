"""Packing the outputs of many rows into the arrays of a part."""

from itertools import product

import numpy as np

from firnfleet.ensemble.storage.layouts import pack, unpack

SHAPES = [(), (0,), (1,), (2,), (1, 1), (1, 2), (2, 1), (0, 2), (2, 0), (0, 3), (1, 1, 1)]


def test_rows_of_any_shapes_come_back_and_each_rank_has_a_layout():
    for shapes in product(SHAPES, repeat=3):
        rows = [{"y": np.full(shape, n / 2) if shape else n / 2} for n, shape in enumerate(shapes)]
        arrays, record = pack(rows)
        assert len(record["layouts"]) == len(set(map(len, shapes))), shapes
        for row, back in zip(rows, unpack(arrays, record), strict=True):
            np.testing.assert_array_equal(back["y"], row["y"], strict=True)
