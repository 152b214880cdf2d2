"""The density that chains sample, against one built term by term from the forward model."""

from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.layers import inversion
from firnfleet.physics.layers.flow_law import FlowLaw
from firnfleet.physics.layers.growing import Past, grow

SNOW = np.array([0.9, 0.7, 0.8, 0.4, 0.5, 0.3, 0.6, 0.5])
CLIMATE = ["rate_spread={ uniform = [0.2, 0.8] }", "period_length={ uniform = [2, 20] }"]
FLOW = ["exponent={ uniform = [1, 2.5] }", "thickness={ uniform = [12, 20] }"]


def load(folder, rows, parameters):
    """Return the study of a small glacier. Row n is the bottom of its nth layer from below."""
    bottoms = grow(SNOW, 15.0, FlowLaw(1.4), Past(0.6)).boundaries[:-1]
    table = np.column_stack((np.arange(1993, 2001), bottoms))[rows]
    np.savetxt(folder / "core.csv", table, "%d,%.8f", header="year,ice_depth", comments="")
    (folder / "job.toml").write_text(
        'study = "layers"\n[data.layers]\nfile = "core.csv"\n'
        "[parameters]\nthickness = 15\nexponent = 1.4\nflow_error = 0\n[chains]\ndraws = 1\n"
    )
    return load_study(folder / "job.toml", [f"parameters.{each}" for each in parameters])


def log_climate(draw, rows, log_centre):
    """Return the log density of the early rate and the rows' ln b, summed over sets of breaks."""
    spans = np.diff([*rows, SNOW.size])
    log_rates = np.log(np.add.reduceat(draw["accumulation"], rows) / spans)
    middle = np.average(log_rates, weights=spans) + log_centre
    noise = draw["variability"] ** 2 / spans
    mean = middle + draw["trend"] * ((rows + spans / 2) / SNOW.size - 0.5) - noise / 2
    chance = 1 - np.exp(-spans[:-1] / draw["period_length"])
    terms = []
    for breaks in product((0, 1), repeat=chance.size):
        period = np.cumsum([0, *breaks])
        covariance = draw["rate_spread"] ** 2 * (period[:, None] == period) + np.diag(noise)
        log_prior = np.log(np.where(breaks, chance, 1 - chance)).sum()
        terms.append(log_prior + stats.multivariate_normal.logpdf(log_rates, mean, covariance))
    at_start = middle + draw["trend"] * (0.5 / SNOW.size - 0.5)
    early = stats.norm.logpdf(np.log(draw["early_rate"]), at_start, draw["rate_spread"])
    return logsumexp(terms) + early


def log_jacobian(draw):
    """Return ln |∂(ln b, ln K)/∂(depths, ln H)|, by differences of the growing glacier."""

    def effects(causes):
        *accumulation, thickness = np.exp(causes)
        past = Past(draw["early_rate"])
        glacier = grow(np.array(accumulation), thickness, FlowLaw(draw["exponent"]), past)
        return np.append(glacier.boundaries[:-1], np.log(glacier.flow_constant))

    causes = np.log(np.append(draw["accumulation"], draw["final_thickness"]))
    steps = 1e-4 * np.eye(causes.size)
    slopes = np.array([effects(causes + step) - effects(causes - step) for step in steps]) / 2e-4
    return np.log(abs(slopes[-1, -1])) - np.linalg.slogdet(slopes[:-1, :-1]).logabsdet


def excesses(study, positions, reference):
    """Return the log density less the `reference` and the priors, the last two being flat."""
    posterior, rng = study.posterior("metropolis"), np.random.default_rng(0)
    return [
        posterior.target.log_density(position)
        - stats.norm.logpdf(position[:-2]).sum()
        - reference(posterior.quantities(position, rng), position[-1])
        for position in positions
    ]


def test_the_density_is_prior_times_climate_times_jacobian(tmp_path):
    rows = np.arange(SNOW.size)
    found = excesses(
        load(tmp_path, rows, CLIMATE + FLOW),
        np.random.default_rng(0).normal(0, 0.7, (6, 8)),
        lambda draw, centre: log_climate(draw, rows, centre) + log_jacobian(draw),
    )
    np.testing.assert_allclose(found, found[0], atol=2e-3)


def test_a_row_of_several_years_scatters_less(tmp_path, monkeypatch):
    """The flow and the early rate are held, and with them the Jacobian."""
    monkeypatch.setattr(inversion, "share_unevenly", lambda stretched, *_: stretched)
    rows = np.array([0, 3, 5, 6, 7])
    positions = np.random.default_rng(0).normal(0, 1, (6, 6))
    positions[:, -2] = 0
    found = excesses(
        load(tmp_path, rows, CLIMATE),
        positions,
        lambda draw, centre: log_climate(draw, rows, centre),
    )
    np.testing.assert_allclose(found, found[0], atol=1e-8)


def test_variability_and_trend_have_their_documented_priors(tmp_path):
    posterior = load(tmp_path, slice(None), []).posterior("metropolis")
    draw = posterior.quantities(np.array([1.0, 1.0, 0, 0]), np.random.default_rng(0))
    assert draw["variability"] == pytest.approx(stats.loguniform(0.02, 1.5).ppf(stats.norm.cdf(1)))
    assert draw["trend"] == pytest.approx(0.4)


def test_each_draw_has_breaks_of_its_own(tmp_path):
    """Where the years are too noisy to tell periods apart, breaks come as often as in the prior."""
    study = load(tmp_path, slice(None), ["variability=2", "rate_spread=0.01", "period_length=2"])
    posterior, rng = study.posterior("metropolis"), np.random.default_rng(0)
    breaks = [posterior.quantities(np.zeros(3), rng)["breaks"] for _ in range(300)]
    assert np.mean(breaks) == pytest.approx(7 * (1 - np.exp(-1 / 2)), abs=0.25)
