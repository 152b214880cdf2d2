"""The prior, the density, its approximation and its samplers."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import approx_fprime

from firnfleet.ensemble.inference.inverse.gaussian_process import (
    independent_histories,
    matern_process,
)
from firnfleet.jobs.studies.firn.paper_sampler import LinearScale, LowPassProposal
from firnfleet.jobs.studies.firn.sample import THICKNESS, true_core
from firnfleet.physics.firn.densification import herron_langway
from firnfleet.physics.firn.forward import Site, steady_firn
from firnfleet.physics.firn.gas import nitrogen_enrichment
from tests.firn.cores import (
    FITTED,
    coverage,
    observations,
    prior_covariance,
    prior_draws,
    run_chains,
    study_of,
)
from tests.firn.real_cores import EXACT_LAW

AGES = np.array([2000, 2400, 3100, 3300, 5000, 5500, 6000, 7200, 9000, 9100, 9800, 12000.0])
CHAINS = {"draws": 10}
UNCERTAIN = {"surface_density": {"normal": [350, 20]}, "pressure": {"uniform": [0.6, 0.8]}}


def inversion_of(folder, parameters=None, ages=AGES):
    study = study_of(folder, {"observations": observations(ages)}, parameters, chains=CHAINS)
    return study, study.central


def matern(first, second, spread, timescale):
    lag = np.sqrt(3) * np.abs(np.subtract.outer(first, second)) / timescale
    return spread**2 * (1 + lag) * np.exp(-lag)


@pytest.mark.parametrize("ages", [AGES, AGES[:3], np.arange(2000, 20000, 250.0)])
def test_prior_is_the_stated_gaussian_process(tmp_path, ages):
    keys = {"accumulation_timescale": 1500, "thinning_growth": 0.9, "diffusion_length_smoothing": 0}
    study, inversion = inversion_of(tmp_path, keys, ages)
    glacial = np.clip((ages - 11000) / 7000, 0, 1) * (ages[-1] > 18000)
    covariance = prior_covariance(inversion.unknowns.prior)
    to_surface = matern(ages, study.background.surface_age, 1, 10000)
    spread = np.maximum(0.2, -0.9 * np.log(study.background.thinning))
    expected = [
        matern(ages, ages, 5, 3000) + 10**2 * (1 + np.outer(glacial, glacial)),
        matern(ages, ages, 0.4, 1500) + 0.7**2 * (1 + np.outer(glacial, glacial)),
        (matern(ages, ages, 1, 10000) - np.outer(to_surface, to_surface))
        * np.outer(spread, spread),
        matern(ages, ages, 0.12, 30000),
        matern(ages, ages, 0.05, 30000),
    ]
    for index, block in enumerate(expected):
        found = covariance[index::5, index::5]
        np.testing.assert_allclose(found, block, atol=2e-3 * block.max())
    assert not covariance[0::5, 1::5].any()
    assert study.background.surface_age == pytest.approx(0, abs=0.1 * ages[0])


def test_prior_is_centred_on_the_jobs_climate_and_the_flow_model(tmp_path):
    study, inversion = inversion_of(tmp_path, {"prior_temperature": -40, "prior_accumulation": 0.2})
    temperature, accumulation, thinning = inversion.unknowns.split(inversion.unknowns.prior.mean)[
        0
    ][:3]
    np.testing.assert_allclose(temperature, -40)
    np.testing.assert_allclose(np.exp(accumulation), 0.2)
    height = 1 - study.core.timescale.ice_depth_at(AGES) / THICKNESS
    np.testing.assert_allclose(np.exp(thinning), (2 * height - 0.2) / 1.8)


@pytest.mark.parametrize(
    ("errors", "error"), [("gaussian", stats.norm()), ("laplace", stats.laplace(scale=0.5**0.5))]
)
def test_the_density_is_prior_times_likelihood(tmp_path, errors, error):
    """Term by term, with a gap, scaled errors, δ15N and all four parameters that may be fitted."""
    columns = observations(AGES) | {"d15N": np.full(AGES.size, 0.55)}
    columns["delta_age"][4] = np.nan
    normals = {
        "surface_density": [350, 20],
        "pressure": [0.7, 0.03],
        "convective_zone": [12, 1],
        "firn_warming": [0, 2],
    }
    parameters = {"errors": errors, "error_scale": 3, "fit": [*FITTED, "d15N"]}
    parameters["diffusion_length_smoothing"] = 0
    parameters |= {name: {"normal": each} for name, each in normals.items()}
    study = study_of(tmp_path, {"observations": columns}, parameters, chains=CHAINS)
    inversion, columns["d15N_sd"] = study.central, 0.005
    precision = stats.Covariance.from_precision(inversion.unknowns.prior.precision.toarray())
    prior = stats.multivariate_normal(inversion.unknowns.prior.mean, precision)
    repeats = np.exp(-np.abs(np.subtract.outer(AGES, np.delete(AGES, 4))) / 1500).sum(axis=1)
    columns["delta_age_sd"] *= np.sqrt(repeats)

    def expected(histories, scores):
        temperature, *logarithms = histories.reshape(-1, 6).T
        accumulation, thinning, of_delta_age, of_length, of_d15N = np.exp(logarithms)
        centres = np.tile([10 * scores[4], 0.7 * scores[5], 0, 0, 0, 0], AGES.size)
        means, sds = np.transpose(list(normals.values()))
        *site, warming = means + sds * scores[:4]
        firn = steady_firn(herron_langway, temperature, accumulation, Site(*site))
        predicted = {
            "delta_age": of_delta_age * firn.delta_age,
            "diffusion_length": of_length * of_delta_age**0.4 * thinning * firn.diffusion_length,
            "layer_thickness": thinning * accumulation,
            "d15N": of_d15N
            * of_delta_age
            * nitrogen_enrichment(firn.column_height, temperature, warming),
        }
        residuals = [
            (each - columns[k]) / (3 * columns[f"{k}_sd"]) for k, each in predicted.items()
        ]
        log_prior = prior.logpdf(histories - centres) + stats.norm.logpdf(scores).sum()
        return log_prior + np.nansum(error.logpdf(residuals))

    rng = np.random.default_rng(0)
    points = [
        (each, rng.standard_normal(6)) for each in prior_draws(inversion.unknowns.prior, 4, rng)
    ]
    excess = [inversion.log_density(np.append(*point)) - expected(*point) for point in points]
    np.testing.assert_allclose(excess, excess[0], atol=1e-6)
    near = study.modes.best.whitened()
    white = near.start(rng)
    np.testing.assert_allclose(
        near.gradient(white)[1], approx_fprime(white, near.log_density, 1e-5), atol=2e-3
    )


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        UNCERTAIN,
        {"law": "goujon", **UNCERTAIN},
        {"errors": "laplace"},
        {"delta_age_law_error": 0, "today_temperature": -49, **UNCERTAIN},
        EXACT_LAW,
    ],
)
def test_whitened_gradient_matches_differences_of_the_density(tmp_path, parameters):
    target = inversion_of(tmp_path, parameters)[0].modes.best.whitened()
    position = target.start(np.random.default_rng(0))
    log_density, gradient = target.gradient(position)
    assert log_density == pytest.approx(target.log_density(position), rel=1e-10)
    expected = approx_fprime(position, target.log_density, 1e-5)
    np.testing.assert_allclose(gradient, expected, atol=1e-3)


def test_whitening_makes_the_curvature_at_the_mode_the_identity(tmp_path):
    target = inversion_of(tmp_path, UNCERTAIN)[0].modes.best.whitened()
    at_mode = np.zeros(target.size)
    assert np.abs(target.gradient(at_mode)[1]).max() < 0.01
    curvature = -approx_fprime(at_mode, lambda white: target.gradient(white)[1], 1e-3)
    np.testing.assert_allclose(curvature, np.eye(target.size), atol=0.05)


def test_exact_observations_give_back_their_climate(tmp_path):
    study = study_of(tmp_path, {"observations": observations(AGES, error=1e-4)}, EXACT_LAW)
    found, truth = study.member(study.settings, None), true_core(AGES)
    np.testing.assert_allclose(found["temperature"], truth["temperature"], atol=0.005)
    for name in ("accumulation", "thinning", *FITTED):
        np.testing.assert_allclose(found[name], truth[name], rtol=1e-3)


def test_laplace_errors_resist_an_outlier(tmp_path):
    ages = np.arange(2000, 8000, 250.0)
    columns = observations(ages)
    columns["delta_age"][10] *= 1.5
    errors = {}
    for kind in ("gaussian", "laplace"):
        study = study_of(tmp_path, {"observations": columns}, EXACT_LAW | {"errors": kind})
        found = study.member(study.settings, None)["temperature"]
        errors[kind] = abs(found - true_core(ages)["temperature"])[10]
    assert errors["laplace"] < 0.2 < 1 < errors["gaussian"]


def test_intervals_cover_the_truth(tmp_path):
    """Each truth is drawn from the prior, so the share is exact but for chance."""
    parameters = {"prior_temperature": -52, "prior_accumulation": 0.07}
    study, _ = inversion_of(tmp_path, parameters)
    assert coverage(study, cores=40, draws=39).mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize(
    ("sampler", "errors"),
    [("split", "gaussian"), ("split", "laplace"), ("hamiltonian", "gaussian")],
)
def test_samplers_agree_with_importance_sampling(tmp_path, sampler, errors):
    """Loose errors leave a skewed posterior, which draws from the prior can be weighted into."""
    parameters = {"errors": errors, "error_scale": 15, "surface_density": {"normal": [350, 50]}}
    parameters |= {"delta_age_correlation": 0, "temperature_centre_spread": 4}
    study, inversion = inversion_of(tmp_path, parameters, AGES[:3])
    rng = np.random.default_rng(0)
    draws = prior_draws(inversion.unknowns.prior, 100_000, rng)
    histories, density = draws.reshape(-1, 3, 5).transpose(2, 0, 1), rng.normal(350, 50, 100_000)
    values = dict(zip(inversion.unknowns.names, histories, strict=True))
    predicted = inversion.model.predict(values | {"surface_density": density[:, None]})
    predicted = [predicted[name] for name in FITTED]
    error = stats.norm() if errors == "gaussian" else stats.laplace(scale=0.5**0.5)
    weights = np.prod(
        [
            error.pdf((each - value) / (15 * sd))
            for each, (value, sd) in zip(predicted, study.fitted.values(), strict=True)
        ],
        axis=(0, 2),
    )
    chain = run_chains(study.posterior(sampler), 600)
    for values, found in [
        (histories[0, :, 1], chain["temperature"][0, :, 1]),
        (histories[1, :, 1], np.log(chain["accumulation"][0, :, 1])),
        (density, chain["surface_density"][0]),
    ]:
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        assert found.mean() == pytest.approx(mean, abs=0.2 * sd)
        assert found.std() == pytest.approx(sd, rel=0.15)


def test_paper_proposal_is_symmetric_and_smooth():
    ages = np.arange(0, 100_000, 250.0)
    prior = independent_histories([matern_process(ages, 0, 30000, 0.1)] * 5)
    propose, rng = LowPassProposal(ages, prior), np.random.default_rng(0)
    steps = np.array([propose(np.zeros(5 * ages.size), rng) for _ in range(300)])
    assert np.abs(steps.mean(axis=0) / steps.std(axis=0)).max() < 4.5 / np.sqrt(300)
    frequency = np.fft.rfftfreq(ages.size, 250)
    for history, stop in enumerate((1 / 1700, 1 / 1700, 1 / 2600)):
        power = np.mean(abs(np.fft.rfft(steps[:, history::5] * np.hanning(ages.size))) ** 2, axis=0)
        assert power[frequency > 1.05 * stop].max() < 1e-6 * power[frequency < 1e-4].min()
    red_noise_sd = 0.1 / np.sqrt(1 - 0.9**2)
    assert steps[:, 1000].std() == pytest.approx(0.075 * red_noise_sd, rel=0.2)
    assert steps[:, 1003].std() == pytest.approx(0.01 * 0.1, rel=0.2)


def test_paper_sampler_has_the_same_posterior_and_repeats_rejected_states(tmp_path):
    study, inversion = inversion_of(tmp_path, {"error_scale": 0.3})
    space = LinearScale(inversion.unknowns, study.modes.best)
    target = space.target()
    position = target.start(np.random.default_rng(0))
    volume = np.linalg.slogdet(approx_fprime(position, space.unknowns, 1e-9))[1]
    expected = inversion.log_density(space.unknowns(position)) + volume
    assert target.log_density(position) == pytest.approx(expected, abs=1e-3)
    assert target.log_density(-position) == -np.inf
    found = run_chains(study.posterior("paper"), 1000, warmup=0)
    moved = np.diff(found["temperature"][0, :, 0]) != 0
    assert 0.05 < moved.mean() < 0.95
    assert moved.mean() == pytest.approx(found["acceptance_rate"].mean(), abs=0.04)
