"""Synthetic cores whose truth is known: the short form of `benchmarks.firn_wrong_model`."""

import numpy as np
import pytest

from benchmarks.firn_wrong_model import KINDS, errors_of, held, synthetic_study
from firnfleet.jobs.studies.firn.sample import true_core
from firnfleet.physics.firn.densification import herron_langway
from firnfleet.physics.firn.forward import LAWS, Site, steady_firn
from tests.firn.cores import FITTED, observations, study_of
from tests.firn.real_cores import EXACT_LAW, Mode, window

SITE = Site(350, 0.7, 3)


def inverted(folder, kind, count, **keys):
    seeds = ([100, index] for index in range(count))
    return [errors_of(*synthetic_study(folder, KINDS[kind], seed, **keys)) for seed in seeds]


def test_intervals_survive_another_law_and_melt(tmp_path):
    cores = inverted(tmp_path, "Ligtenberg, melting bed", 16)
    exact = inverted(tmp_path, "Ligtenberg, melting bed", 16, **EXACT_LAW)
    for name in ("warming", "temperature", "ln accumulation"):
        assert held(cores, name) >= 85 > held(exact, name)
    assert max(core["warming"][1] for core in cores) < 2.5


def test_the_interval_of_accumulation_survives_the_furthest_law(tmp_path):
    assert held(inverted(tmp_path, "Simonsen, melting bed", 12), "ln accumulation") >= 85


def test_melt_does_not_inflate_a_warming_that_has_no_diffusion_lengths(tmp_path):
    cores = inverted(tmp_path, "Ligtenberg, melt, no diffusion lengths", 12)
    assert abs(np.mean([core["warming"][0] for core in cores])) < 1.5


def test_a_core_that_lies_mostly_near_a_melting_bed_is_not_refused(tmp_path):
    core = errors_of(*synthetic_study(tmp_path, KINDS["Melting bed"], [1, 53]))
    assert held([core], "temperature") >= 90


def test_intervals_survive_abrupt_changes(tmp_path):
    cores = inverted(tmp_path, "Transient firn, abrupt changes", 6)
    assert held(cores, "temperature") >= 90
    assert held(cores, "step") >= 90


def test_the_coupling_of_the_laws_errors_is_that_of_the_laws(tmp_path):
    temperature = np.linspace(-55, -25, 7)
    climate = temperature, 0.065 * np.exp(0.055 * (temperature + 50)), SITE
    firns = np.log([steady_firn(law, *climate)[:2] for law in LAWS.values()])
    delta_age, length = np.hstack(firns[1:] - firns[0])
    settings = study_of(tmp_path, {"observations": observations([2000, 3000, 4000])}).settings
    slope = delta_age @ length / (delta_age @ delta_age)
    assert settings.law_error_coupling == pytest.approx(slope, abs=0.05)
    assert settings.delta_age_law_error == pytest.approx(np.mean(delta_age**2) ** 0.5, abs=0.015)


def warming_core(age, start, end):
    """Return exact observations of a warming from -49 to -33 °C, in ice that has hardly thinned."""
    glacial = np.interp(age, [end, start], [0, 1])
    accumulation = 0.16 * np.exp(-0.9 * glacial)
    firn = steady_firn(herron_langway, -33 - 16 * glacial, accumulation, SITE)
    depth = 190 + np.cumsum(accumulation * np.gradient(age))
    series = firn.delta_age, firn.diffusion_length, accumulation
    columns = {"age": age, "depth": depth} | dict(zip(FITTED, series, strict=True))
    return columns | {f"{name}_sd": 0.03 * columns[name] for name in FITTED}


@pytest.mark.parametrize(("start", "end"), [(17000, 10500), (137000, 130000)])
def test_a_large_warming_keeps_its_size(tmp_path, start, end):
    age = np.arange(end - 9500.0, start + 20000, 250)
    study = study_of(tmp_path, {"observations": warming_core(age, start, end)}, {"thickness": 1e6})
    weights = window(age, end - 9500, end - 5500) - window(age, start + 2000, start + 6000)
    warming, sd = Mode(study).of(weights)
    assert warming == pytest.approx(16, abs=0.4)
    assert sd < 1.3


def test_a_smoothing_in_every_diffusion_length_is_not_averaged_down(tmp_path):
    """An instrument's 1.2 cm are left in precise lengths of 2 to 6 cm."""
    age = np.arange(1250.0, 50000, 250)
    columns = observations(age, error=0.01)
    columns["diffusion_length"] = np.hypot(columns["diffusion_length"], 0.012)
    truth = true_core(age)
    study = study_of(
        tmp_path, {"observations": columns}, change={"earlier": [4e4, 5e4], "later": [0, 4000]}
    )
    errors = errors_of(study, (truth["temperature"], np.log(truth["accumulation"])))
    assert held([errors], "ln accumulation") == held([errors], "temperature") == 100
