"""The short form of `python -m benchmarks.soak`."""

from benchmarks.soak import soak


def test_kills_at_random_instants_change_nothing(tmp_path):
    assert soak(8, tmp_path).total() == 8
