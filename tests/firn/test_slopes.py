"""The derivatives of the residuals, against central differences."""

import numpy as np
import pytest

from firnfleet.ensemble.design.distributions import LogNormal, LogUniform, Normal, Uniform
from firnfleet.ensemble.inference.inverse.gaussian_process import (
    matern_process,
)
from firnfleet.ensemble.inference.inverse.histories import Histories, HistoryProblem
from firnfleet.ensemble.inference.inverse.observations import Observations
from firnfleet.jobs.studies.firn.model import SteadyFirnModel
from firnfleet.jobs.studies.firn.settings import Settings
from firnfleet.physics.firn.forward import LAWS

AGE = np.array([1000.0, 2000, 3000, 4000])
TEMPERATURE = [-58, -45, -31, -22]
ACCUMULATION = [0.02, 0.08, 0.25, 0.4]
FITTED = ("delta_age", "diffusion_length", "layer_thickness", "d15N")


def check(law, priors, accumulation=ACCUMULATION):
    means = [np.array(TEMPERATURE), np.log(accumulation), -0.5, 0.1, -0.2, 0.3]
    settings = Settings(thickness=3000, law=law, fit=FITTED, firn_warming=2, d15N_law_error=0.1)
    model = SteadyFirnModel(settings, FITTED, list(priors))
    names = ["temperature", *(f"ln_{name}" for name in model.factors)]
    processes = {n: matern_process(AGE, m, 3000, 1) for n, m in zip(names, means, strict=True)}
    observed = Observations(np.ones(4), np.array([1, 2, 3, 4.0]))
    inversion = HistoryProblem(Histories(processes, priors), model, dict.fromkeys(FITTED, observed))

    def residuals(unknowns):
        return np.array(inversion.residuals(unknowns))

    unknowns = np.append(inversion.unknowns.prior.mean, np.full(len(priors), 0.4))
    found, jacobian = inversion.linearise(unknowns)
    np.testing.assert_allclose(found, residuals(unknowns), rtol=1e-12)
    for cause, own in enumerate(np.eye(len(means) + len(priors))):
        step = 1e-4 * np.append(np.tile(own[: len(means)], AGE.size), own[len(means) :])
        expected = (residuals(unknowns + step) - residuals(unknowns - step)) / 2e-4
        np.testing.assert_allclose(jacobian[:, cause], expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("surface_density", [350, 600])
def test_every_law_has_its_derivatives(law, surface_density):
    priors = {
        "surface_density": Normal(surface_density, 20),
        "pressure": Uniform(0.6, 0.8),
        "convective_zone": LogUniform(1, 10),
        "firn_warming": LogNormal(0, 1),
    }
    check(law, priors)


@pytest.mark.parametrize("priors", [{}, {"firn_warming": Normal(1, 1)}])
def test_parameters_may_be_left_out(priors):
    check("herron-langway", priors)


def test_ligtenbergs_factors_stop_falling_at_high_accumulation():
    check("ligtenberg", {}, [0.5, 1.2, 2.0, 4.0])
