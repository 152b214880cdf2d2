"""Which sampler a user's own likelihood gets, and what each cannot do."""

from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Any

from firnfleet.ensemble.design.distributions import Choice, Distribution
from firnfleet.ensemble.design.vectors import element_of
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.samplers.base import Sampler
from firnfleet.ensemble.inference.search.findings import Findings
from firnfleet.jobs.config.jobfile import Chains
from firnfleet.jobs.studies.base import SamplerDefaults

SAMPLERS = {
    "fitted": SamplerDefaults(warmup=1000, block=200, version=3),
    "metropolis": SamplerDefaults(warmup=1000, block=500, thin=5),
    "nuts": SamplerDefaults(warmup=400, block=200, version=3),
    "population": SamplerDefaults(warmup=0, block=256, particles=256, version=3),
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


def check_sampler(study: str, chains: Chains, priors: Mapping[str, Distribution]) -> None:
    """Refuse keys that do not go together."""
    sampler = chains.sampler or default_sampler(chains)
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
    if discrete := [name for name in priors if isinstance(element_of(priors[name]), Choice)]:
        raise InputError(f"chains.gradient: {discrete[0]} is discrete, so has none. Remove it.")
    home, module = (PurePath(name.rpartition(":")[0]).name for name in (study, chains.gradient))
    if module and module != home and not home.endswith(".pickle"):
        raise InputError(
            f"chains.gradient: the function must be in {home}, as the study is. Import it there."
        )


def kernel(sampler: str, thin: int, findings: Callable[[], Findings | None]) -> Sampler:
    """Return the kernel of one of the `SAMPLERS`. A population has no use for its own."""
    from firnfleet.ensemble.inference.samplers.fitted import Fitted
    from firnfleet.ensemble.inference.samplers.metropolis import AdaptiveMetropolis

    if sampler == "nuts":  # it alone loads scipy.linalg
        from firnfleet.ensemble.inference.samplers.jumping import JumpingHamiltonian

        return JumpingHamiltonian(findings)
    return Fitted(thin, findings) if sampler == "fitted" else AdaptiveMetropolis()
