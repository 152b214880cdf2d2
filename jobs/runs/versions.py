"""Whether a run was made by today's versions of its study and sampler."""

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.studies.catalogue import study_class


def version_difference(run: RunDirectory) -> str | None:
    """Say in a sentence which of a run's versions is not today's. Return None if all are."""
    manifest = run.manifest
    try:
        study = study_class(manifest.study)
    except InputError:
        return f"This release has no {manifest.study} study."
    if manifest.study_version != study.version:
        what = "the runner of functions" if run.has_user_code else f"the {manifest.study} study"
        return _sentence(what, manifest.study_version, study.version)
    if "chains" not in run.job:
        return None
    name = run.job["chains"]["sampler"]
    if name not in study.samplers:
        return f"This release has no {name} sampler."
    if manifest.sampler_version != study.samplers[name].version:
        what = f"the {name} sampler"
        return _sentence(what, manifest.sampler_version, study.samplers[name].version)
    return None


def require_todays_versions(run: RunDirectory) -> None:
    """Refuse to compute more of a run whose numbers today's release would not repeat."""
    if difference := version_difference(run):
        raise InputError(
            f"{run.path} cannot be resumed or extended, and was left as it is. {difference} "
            f"firnfleet {run.manifest.release} will finish it, but a new run in another --out is "
            "better. `firnfleet merge` still gives all that it holds."
        )


def _sentence(what: str, stored: int | None, today: int) -> str:
    return (
        f"The run has version {stored} of {what}, and this release has version {today}, "
        "which gives other numbers."
    )
