"""Finding a study's class by its name, and building the study of a job."""

import importlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from firnfleet.ensemble.design.distributions import Periodic
from firnfleet.ensemble.design.vectors import element_of, text_options
from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.ensemble.model.variables import Variable
from firnfleet.jobs.config.jobfile import Job, read_job
from firnfleet.jobs.config.priors import (
    central_settings,
    cut_at_limits,
    notes_on_reading,
    sort_parameters,
)
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.change import add_changes
from firnfleet.jobs.studies.comparison import COMPARISON, read_comparison
from firnfleet.jobs.studies.own.observed import ObservedFunction
from firnfleet.jobs.studies.own.study import OwnFunction
from firnfleet.jobs.studies.scenarios import add_draws, check_cross, read_draws
from firnfleet.jobs.user_code.source import Source, find_source, function_in, import_model

OWN = "own"
"""The name of the sample for a function of the user's."""


def study_names() -> list[str]:
    """Return the names of the built-in studies."""
    folders = {file.parent.name for file in Path(__file__).parent.glob("*/study.py")}
    return sorted(name.replace("_", "-") for name in folders - {OWN})


def study_class(name: str) -> type[Study[Any]]:
    """Return the class behind a job's `study`. No code of the user's is imported."""
    if ":" in name:
        return OwnFunction
    if name not in study_names():
        raise InputError(
            f"study: there is none named '{name}'. {nearest(name, study_names())} "
            'A function of your own is written "model.py:name".'
        )
    return importlib.import_module(f"{__package__}.{name.replace('-', '_')}.study").STUDY


def build_study(
    job: Job, source: Source | None = None, defaults: Mapping[str, Any] | None = None
) -> Study[Any]:
    """Check a job against its study and read its data. `source` holds a user's own function.

    A stored run gives the `defaults` that it began with, which take the place of today's.
    """
    kind = study_class(job.study)
    _check_tables(job, kind)
    columns: dict[str, list[Any]] = {}
    notes: list[str] = []
    draws = None
    if job.sweep and (job.sweep.table or job.sweep.cross or job.sweep.source):
        from firnfleet.jobs.config.member_table import Accepted, read_members

        accepted = None if kind is OwnFunction else Accepted.by_study(kind.parameters)
        if source:
            source = replace(source, imported=(names := import_model(job.study, source)))
            function = function_in(names, job.study.rpartition(":")[2], "study", job.study)
            accepted = Accepted.by_function(function)
        check_cross(job, kind, accepted)
        if draws := read_draws(job, kind, accepted):
            job = job.model_copy(update={"parameters": draws.fixed | job.parameters})
    if job.sweep and job.sweep.table:
        table = read_members(job, accepted)
        columns, notes = table.values, table.notes
        sweep = job.sweep.model_copy(update={"columns": table.types})
        job = job.model_copy(update={"sweep": sweep})
    fixed, priors = sort_parameters(job, columns)
    notes += notes_on_reading(job, priors)
    priors = dict(sorted((priors | draws.priors()).items())) if draws else priors
    study: Study[Any]
    if kind is OwnFunction:
        own = ObservedFunction if job.chains and job.observations else OwnFunction
        study = own(job, fixed, priors, source)
    else:
        priors, cuts = cut_at_limits(kind.parameters, priors)
        notes += cuts
        known = kind.parameters.model_fields  # a key may have been removed since the run began
        kept = {name: value for name, value in (defaults or {}).items() if name in known}
        settings = central_settings(kind.parameters, kept | fixed, priors)
        study = kind.variant(job)(job, settings, priors)
        for name in priors:
            study.variables.setdefault(name, kind.parameters.variable(name))
        if COMPARISON in job.data:
            read_comparison(study)
    study.notes += notes
    study.member_table = columns
    if draws:
        add_draws(study, draws)
    for name, prior in priors.items():
        variable = study.variables[name]
        attributes = {**variable.attributes, "parameter": 1}
        if job.chains and (options := text_options(prior)):
            attributes["choices"] = options
        if job.chains and isinstance(angle := element_of(prior), Periodic):
            attributes["circle"] = [angle.low, angle.high]
        study.variables[name] = replace(variable, attributes=attributes)
    for name, piece in ({} if job.sweep or job.chains else study.pieces() or {}).items():
        study.variables.setdefault(name, Variable(piece.units, piece.long_name))
    add_changes(study)
    return study


def load_study(path: str | Path, overrides: Iterable[str] = ()) -> Study[Any]:
    """Build the study of a job file in this process."""
    job = read_job(Path(path), overrides)
    return build_study(job, find_source(job.study, Path(path).absolute().parent))


def _check_tables(job: Job, kind: type[Study[Any]]) -> None:
    tables = (*kind.tables, COMPARISON)
    for name, source in job.data.items():
        if source.label is not None and name != COMPARISON:
            raise InputError(f"data.{name}.label: only [data.comparison] has a label. Remove it.")
        if not any(fnmatchcase(name, pattern) for pattern in tables):
            known = [pattern.replace("*", "NAME") for pattern in tables]
            raise InputError(
                f"data.{name}: the {job.study} study reads no such table. {nearest(name, known)}"
            )
    if job.variables and kind is not OwnFunction:
        raise InputError("variables: only a function of your own is labelled here. Remove it.")
    guards = {
        f"chains.{k}": getattr(job.chains, k, None)
        for k in ("start", "on_error", "time_limit", "gradient", "particles")
    }
    large = {f"resources.{k}": getattr(job.resources, k) for k in ("ranks", "threads", "gpus")}
    large |= {f"sweep.{k}": getattr(job.sweep, k, None) for k in ("restart", "keep")}
    for key, value in large.items():
        if value is not None and kind is not OwnFunction:
            raise InputError(
                f"{key}: this is for a function of your own. The {job.study} study computes on "
                "one core, and writes no files. Remove it."
            )
    for key, value in {"setup": job.setup, **guards}.items():
        if value is not None and kind is not OwnFunction:
            raise InputError(
                f"{key}: this is for a function of your own. The {job.study} study sets itself up, "
                "finds its own starts and rejects what its model cannot do. Remove it."
            )
    if job.chains and job.observations and kind is not OwnFunction:
        raise InputError(
            f"observations: this is for a function of your own. The {job.study} study fits what "
            "its [data] give. Remove it."
        )
    if job.chains and not kind.samplers:
        raise InputError(
            f"chains: the {job.study} study has no chains. Remove them, or use [sweep]."
        )
    if job.chains and job.chains.sampler not in (None, *kind.samplers):
        raise InputError(
            f"chains.sampler: the {job.study} study has no '{job.chains.sampler}'. "
            + nearest(str(job.chains.sampler), kind.samplers)
        )
