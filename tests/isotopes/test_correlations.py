"""The correlations between cores, on synthetic ones."""

import numpy as np
import pytest
import xarray as xr

from firnfleet.jobs.studies.isotopes.correlation_figure import correlation_figure
from tests.isotopes.helpers import antarctic, forward, record, sweep_here

AGES = np.arange(500, 24_000, 1000.0)
PHASE = 2 * np.pi * AGES / 12_000


def correlations(folder, cores, **parameters):
    derived, _ = sweep_here(antarctic(folder, cores, parameters=parameters))
    group = derived.groups["correlations"]
    return xr.Dataset({name: (each.dims, np.asarray(each.values)) for name, each in group.items()})


def test_one_source_shows_through_sites_that_differ(tmp_path):
    """Waves a sixth of a cycle apart have r = cos 60°."""
    source = 13 + np.sin(2 * PHASE)
    sites = {"cold": -50 + 4 * np.cos(PHASE), "warm": -30 + 4 * np.cos(PHASE + np.pi / 3)}
    cores = {f"record_{name}": record(AGES, source, site) for name, site in sites.items()}
    found = correlations(tmp_path, cores, linear_coefficients=[0.9, -0.4, -0.5, 1.3])
    assert list(found["core"].values) == ["warm", "cold"]
    pair = found.isel(core=0, other_core=1, fit=0)
    assert pair["surface_temperature"] == pytest.approx(0.5, abs=1e-3)
    assert pair["source_temperature"] == pytest.approx(1, abs=1e-3)

    warm, cold = (forward(source, sites[name]) for name in ("warm", "cold"))
    assert pair["d_xs_with_d_ln"] == pytest.approx(np.corrcoef(warm.d_xs, cold.d_ln)[0, 1])
    linear = np.corrcoef([0.5 * each.d18O + 0.9 * each.d_xs for each in (warm, cold)])[0, 1]
    assert pair["linear_source_temperature"] == pytest.approx(linear)
    assert pair["source_temperature_gain"] == pytest.approx(1 - linear**2, abs=2e-3)
    assert len(correlation_figure(found.assign_coords(fit=["given"])).figure.axes) == 12 + 1


def test_a_core_that_the_model_cannot_give_spoils_only_its_own_pairs(tmp_path):
    cores = {f"record_{name}": record(AGES, 13, -40 + np.cos(PHASE)) for name in "abc"}
    cores["record_a"]["dD"] += 60
    cores["record_b"]["dD"][:4] += 60
    found = correlations(tmp_path, cores)
    pair = found.sel(core="b", other_core="c")
    assert pair["bins"] == AGES.size - 4
    assert pair["dD"] == pytest.approx(1)
    assert found["dD"].sel(core="a").isnull().all()
    assert len(correlation_figure(found).figure.axes) == 8 + 1
