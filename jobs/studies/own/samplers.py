"""Which sampler a user's own likelihood gets, and what each cannot do."""

from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Any

from firnfleet.ensemble.design.distributions import Choice, Distribution
from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.design.vectors import element_of
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.samplers.base import Sampler
from firnfleet.ensemble.inference.search.findings import Findings
from firnfleet.jobs.config.jobfile import EMULATOR, Chains, Job
from firnfleet.jobs.studies.base import SamplerDefaults

SAMPLERS = {
    "fitted": SamplerDefaults(warmup=1000, block=200, version=3),
    "metropolis": SamplerDefaults(warmup=1000, block=500, thin=5),
    "nuts": SamplerDefaults(warmup=400, block=200, version=3),
    "population": SamplerDefaults(warmup=0, block=256, particles=256, version=3),
    EMULATOR: SamplerDefaults(warmup=0, block=0),
}
SEARCHING = ("fitted", "nuts", "population")
"""The samplers whose runs begin with a search of the prior."""
_STEPS_A_PARTICLE = 4  # so that the defaults of populations and of chains search equally long
_MOST_FOR_NUTS = 32  # parameters, beyond which a search would cost many times the chains' calls


def default_sampler(chains: Chains) -> str:
    return "nuts" if chains.gradient else "fitted"


def search_budget(chains: Mapping[str, Any], size: int) -> int:
    """Return the calls that two chains of `fitted` might spend on a stored job's warm-up."""
    if chains["sampler"] == "nuts" and size > _MOST_FOR_NUTS:
        return 0
    steps = _STEPS_A_PARTICLE * chains.get("particles", 0) or chains["warmup"] * chains["thin"]
    return 2 * steps * (2 * size + 4)


def check_sampler(job: Job, chains: Chains, priors: Mapping[str, Distribution]) -> None:
    """Refuse keys that do not go together."""
    sampler = chains.sampler or default_sampler(chains)
    if chains.budget:
        _check_emulator(job, chains.budget, priors)
    if sampler == "nuts" and not chains.gradient:
        raise InputError('chains.sampler: nuts needs chains.gradient = "model.py:NAME". Add it.')
    if chains.particles and sampler != "population":
        raise InputError('chains.particles: this goes with sampler = "population". Add that.')
    if sampler == "population" and (chains.start or chains.warmup):
        raise InputError(
            f"chains.{'start' if chains.start else 'warmup'}: a population starts from the prior, "
            "and tempers for as long as it needs. Remove it."
        )
    if not chains.gradient:
        return
    if sampler != "nuts":
        raise InputError(f"chains.gradient: the sampler {sampler} uses none. Remove one of them.")
    if discrete := _discrete(priors):
        raise InputError(f"chains.gradient: {discrete[0]} is discrete, so has none. Remove it.")
    home, module = (PurePath(name.rpartition(":")[0]).name for name in (job.study, chains.gradient))
    if module and module != home and not home.endswith(".pickle"):
        raise InputError(
            f"chains.gradient: the function must be in {home}, as the study is. Import it there."
        )


def _check_emulator(job: Job, budget: int, priors: Mapping[str, Distribution]) -> None:
    from firnfleet.ensemble.inference.emulation.rounds import least_budget

    if not job.observations:
        raise InputError(
            "chains.sampler: the emulator learns a model's outputs, so it needs "
            "[observations.NAME], and a function that returns NAME in place of a log-likelihood."
        )
    if discrete := _discrete(priors):
        raise InputError(
            f"parameters.{discrete[0]}: the emulator needs continuous priors. Fix its value, or "
            'choose sampler = "population".'
        )
    size = JointPrior(priors).size
    if budget < (least := least_budget(size)):
        raise InputError(
            f"chains.budget: {budget} is too few calls for {size} unknown(s). Give {least} or more."
        )


def _discrete(priors: Mapping[str, Distribution]) -> list[str]:
    return [name for name in priors if isinstance(element_of(priors[name]), Choice)]


def kernel(sampler: str, thin: int, findings: Callable[[], Findings | None]) -> Sampler:
    """Return the kernel of one of the `SAMPLERS`. A population has no use for its own."""
    from firnfleet.ensemble.inference.samplers.fitted import Fitted
    from firnfleet.ensemble.inference.samplers.metropolis import AdaptiveMetropolis

    if sampler == "nuts":  # it alone loads scipy.linalg
        from firnfleet.ensemble.inference.samplers.jumping import JumpingHamiltonian

        return JumpingHamiltonian(findings)
    return Fitted(thin, findings) if sampler == "fitted" else AdaptiveMetropolis()
