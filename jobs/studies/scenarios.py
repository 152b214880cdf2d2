"""Fitting `sweep.from` and `sweep.cross` to a study."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.jobs.config.draws import Draws
from firnfleet.jobs.config.jobfile import Job
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.own.arguments import SUPPLIED

if TYPE_CHECKING:
    from firnfleet.jobs.config.member_table import Accepted


def check_cross(job: Job, kind: type[Study[Any]], accepted: Accepted | None) -> None:
    """Refuse a cross that the model cannot take. `accepted` is None if it is not at hand."""
    assert job.sweep
    for name in job.sweep.cross or ():
        key = f"sweep.cross.{name}"
        if kind.variant(job).postprocess is not Study.postprocess:
            raise InputError(
                f"{key}: the {job.study} study draws its conclusions and its errors from one "
                "ensemble, so a cross would lack them. Use [each], with a row for each value."
            )
        if accepted and not (accepted.takes_any or name in accepted.types):
            raise InputError(
                f"{key}: {job.study} takes no such parameter. {nearest(name, accepted.types)}"
            )


def read_draws(job: Job, kind: type[Study[Any]], accepted: Accepted | None) -> Draws | None:
    """Return the draws of a job's source, which is a result or the file that a run has frozen."""
    if not (job.sweep and (source := job.sweep.source)):
        return None
    tables = {"parameters": job.parameters, "data": job.data, "sweep.cross": job.sweep.cross or {}}
    given = {name: f"{table}.{name}" for table, names in tables.items() for name in names}
    if not source.exists():
        raise InputError(f"sweep.from: there is no {source}. Paths are relative to the job file.")
    if source.is_file():
        draws = Draws.read(source)
    elif accepted:
        from firnfleet.jobs.config.source_result import take_draws

        draws = take_draws(job, accepted, kind.parameters, {*given, *SUPPLIED})
    else:
        raise InputError("sweep.from: a run's own job.toml keeps its draws. Use the original job.")
    for name in draws.columns:
        if name in given:
            raise InputError(f"{given[name]}: {name} is drawn from sweep.from. Remove it here.")
    return replace(draws, fixed={k: v for k, v in draws.fixed.items() if k not in given})


def add_draws(study: Study[Any], draws: Draws) -> None:
    """Give a study its draws, with their labels, notes and warnings."""
    job, study.source_draws = study.job, draws
    study.notes += draws.notes
    study.warnings += draws.warnings
    for name, (units, long_name) in draws.labels.items():
        if name not in (*job.variables, *study.parameters.model_fields):
            study.variables[name] = replace(study.variables[name], units=units, long_name=long_name)
    if job.sweep and (members := job.sweep.members or 0) > draws.distinct:
        study.notes.append(
            f"sweep.from: the {members} members repeat {draws.distinct} distinct draws, so more "
            "members tell nothing more of the source."
        )
