"""The `transient-firn` study: firn under a climate that changes faster than it can follow."""

from typing import ClassVar

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.config.jobfile import Job
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.transient_firn.forward import ForwardRun
from firnfleet.jobs.studies.transient_firn.inverse import NitrogenInversion
from firnfleet.jobs.studies.transient_firn.settings import (
    ForwardSettings,
    InverseSettings,
    Settings,
)

_CORE = ("timescale", "isotopes", "nitrogen")


class TransientFirn(Study[Settings]):
    """Given a climate, it runs forward. Given a core, it inverts δ15N."""

    version = 3
    parameters = Settings
    answers = ("temperature",)
    tables: ClassVar = ("climate", *_CORE)
    samplers: ClassVar = NitrogenInversion.samplers

    @classmethod
    def variant(cls, job: Job) -> type[Study[Settings]]:
        forward = "climate" in job.data
        if forward == bool(job.data.keys() & _CORE):
            raise InputError(
                "The transient-firn study needs either [data.climate], to run forward, or "
                "[data.timescale], [data.isotopes] and [data.nitrogen], to invert δ15N."
            )
        other = InverseSettings if forward else ForwardSettings
        if idle := [name for name in job.parameters if name in other.model_fields]:
            purpose = "an inversion of δ15N" if forward else "a forward run"
            raise InputError(
                f"parameters.{idle[0]} is for {purpose}, which this is not. Remove it."
            )
        if forward and job.chains:
            raise InputError("chains: a forward run has nothing to fit. Use [sweep].")
        return ForwardRun if forward else NitrogenInversion


STUDY = TransientFirn
