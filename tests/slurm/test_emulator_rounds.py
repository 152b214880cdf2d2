"""The emulator gives the serial run's arrays in each mode, on a real cluster."""

import pytest


@pytest.mark.parametrize("mode", ["array", "mpi", "dask"])
def test_each_mode(case, assert_as_serial, mode):
    site = {"mpi_launcher": "srun --mpi=pmi2", "interface": "lo"}  # both stay on loopback
    submitted = case("emulator").submit(mode=mode, workers=2, site=site)
    assert_as_serial(submitted)
    assert len(submitted.calls()) < 540  # the budget, and the calls that the checks repeat
