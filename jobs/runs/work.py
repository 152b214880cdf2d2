"""Building a run's study, and from it the work that `ensemble` carries out."""

import json
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from firnfleet.ensemble.design import designs
from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.calls import Caller
from firnfleet.ensemble.execution.chains import ChainWork
from firnfleet.ensemble.execution.control import Work
from firnfleet.ensemble.execution.emulation.calls import StoredCalls
from firnfleet.ensemble.execution.emulation.work import EmulationWork
from firnfleet.ensemble.execution.global_generators import seed_global_generators
from firnfleet.ensemble.execution.gpus import claim_gpus
from firnfleet.ensemble.execution.gradients import GradientStepper
from firnfleet.ensemble.execution.isolation.file_events import listen_to_files
from firnfleet.ensemble.execution.isolation.fresh import FreshProcesses, SingleCall
from firnfleet.ensemble.execution.isolation.guards import Guards
from firnfleet.ensemble.execution.isolation.own_generators import OwnGenerators
from firnfleet.ensemble.execution.isolation.shared_files import SharedFiles
from firnfleet.ensemble.execution.isolation.state import StateCheck
from firnfleet.ensemble.execution.launchers import prepare_launcher, uses_steps
from firnfleet.ensemble.execution.likelihood import GuardedStepper
from firnfleet.ensemble.execution.populations.work import PopulationWork
from firnfleet.ensemble.execution.restarts import RestartingWork
from firnfleet.ensemble.execution.search.work import SearchWork, stored_findings
from firnfleet.ensemble.execution.stepping import Stepper
from firnfleet.ensemble.execution.sweeps import SweepWork
from firnfleet.ensemble.inference.emulation.rounds import Emulation
from firnfleet.ensemble.inference.search.rounds import Search
from firnfleet.ensemble.model.variables import Outputs
from firnfleet.ensemble.storage.findings import KEEPS_TIME
from firnfleet.jobs.config.jobfile import Sweep, parse_job
from firnfleet.jobs.durations import parse_duration
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.frozen_code import model_file, use_frozen_code
from firnfleet.jobs.runs.kernel_cache import use_kernel_cache
from firnfleet.jobs.runs.versions import require_todays_versions
from firnfleet.jobs.runs.watched_inputs import WatchedInputs
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.catalogue import build_study
from firnfleet.jobs.studies.change import with_changes
from firnfleet.jobs.studies.own.arguments import Surroundings
from firnfleet.jobs.studies.own.observed import ObservedFunction
from firnfleet.jobs.studies.own.samplers import SEARCHING, search_budget
from firnfleet.jobs.studies.own.study import OwnFunction
from firnfleet.jobs.user_code.source import Source


def stored_study(run: RunDirectory, source: Source | None = None) -> Study[Any]:
    """Build a run's study from its own copies. A user's code is imported only from a `source`."""
    use_kernel_cache()
    return build_study(parse_job(run.job, run.path), source, run.manifest.defaults)


def design_of(study: Study[Any]) -> designs.Design:
    """Return the members of a job that has no chains."""
    sweep = study.job.sweep
    if not sweep:
        return designs.table({name: piece.values for name, piece in (study.pieces() or {}).items()})
    design = _members(study, sweep)
    return designs.crossed(design, sweep.cross) if sweep.cross else design


def _members(study: Study[Any], sweep: Sweep) -> designs.Design:
    if not sweep.design:
        return designs.table(study.member_table)
    priors = {name: prior for name, prior in study.priors.items() if name in study.job.parameters}
    if sweep.design == "grid":
        return designs.grid(priors, sweep.members)
    if not (priors or study.source_draws) and (sweep.design == "sensitivity" or not study.uses_rng):
        raise InputError(
            "sweep: no parameter varies, so all members would be the same. Give one a "
            "distribution, such as { uniform = [0, 1] }, or remove "
            + ("design and members." if sweep.cross else "[sweep].")
        )
    assert sweep.members
    design = designs.sampled(sweep.design, priors, sweep.members, study.job.seed)
    if draws := study.source_draws:
        return designs.with_draws(design, draws.columns, draws.weights, study.job.seed)
    return design


def open_work(path: str) -> Work:
    """Build the work of the run at `path`. Each worker calls this once."""
    run = RunDirectory.open(path)
    claim_resources(run, path)
    return open_with_caller(run)[0]


def claim_resources(run: RunDirectory, owner: str) -> None:
    """Take GPUs that no other worker of the run at `owner` has, unless SLURM deals them out."""
    if run.resources.gpus and not uses_steps(run.resources):
        claim_gpus(run.resources.gpus, owner)


def open_single_call(argument: str) -> Work:
    """Build the work of a fresh process. `FreshProcesses` gives the argument."""
    path, folder = json.loads(argument)
    work, caller = open_with_caller(RunDirectory.open(path))
    caller.single_use = True
    work = work.sweep if isinstance(work, EmulationWork) else work
    maker = work.stepper if isinstance(work, ChainWork | SearchWork) else work
    assert isinstance(maker, SweepWork | GuardedStepper)
    return SingleCall(Path(folder), maker.call_again, caller.record)


def open_with_caller(run: RunDirectory) -> tuple[Work, Caller]:
    """Return a run's work, and what makes its calls."""
    require_todays_versions(run)  # firnfleet may have been upgraded while the job was queued
    limit = run.calls.get("time_limit")
    seconds = parse_duration(limit, "time_limit") if limit else None
    study: Study[Any]
    if run.has_user_code:
        study, caller = _open_own(run, seconds)
    else:
        study, caller = stored_study(run), Caller(seconds)
    return _work_of(run, study, caller), caller


def _work_of(run: RunDirectory, study: Study[Any], caller: Caller) -> Work:
    seed = study.job.seed
    if not (chains := run.job.get("chains")):
        return _sweep(run, study, design_of(study), with_changes(study, study.evaluate), caller)
    if run.budget:
        assert isinstance(study, ObservedFunction)
        emulation, calls = emulation_of(run, study)
        design = designs.Design(run.budget, calls.columns)
        sweep = _sweep(run, study, design, study.evaluate_within_bounds, caller)
        return EmulationWork(emulation, calls, sweep)
    if isinstance(study, OwnFunction):
        return _own_chains(run, study, caller)
    posterior = study.posterior(chains["sampler"])
    posterior = replace(
        posterior,
        quantities=with_changes(study, posterior.quantities),
        details=posterior.details and with_changes(study, posterior.details),
    )
    return ChainWork(run.store, Stepper(posterior), seed, chains["warmup"], chains["thin"])


def _sweep(
    run: RunDirectory,
    study: Study[Any],
    design: designs.Design,
    member: Callable[..., Outputs],
    caller: Caller,
) -> Work:
    sweep = SweepWork(run.store, design, member, study.job.seed, study.uses_rng, caller)
    sweep.keep = run.calls.get("keep", ())
    sweep.single = study.single if isinstance(study, OwnFunction) else ()
    return RestartingWork(sweep, caller.restart) if caller.restart else sweep


def emulation_of(run: RunDirectory, study: ObservedFunction) -> tuple[Emulation, StoredCalls]:
    """Return the emulator of a run, and the reader of its calls."""
    calls = StoredCalls(run.store, study.joint, study.observed_outputs)
    return Emulation(study.joint.size, run.size, study.job.seed), calls


def _own_chains(run: RunDirectory, study: OwnFunction, caller: Caller) -> Work:
    store, seed, chains = run.store, study.job.seed, run.job["chains"]
    searches, joint = chains["sampler"] in SEARCHING, JointPrior(study.priors)
    findings = cache(lambda: stored_findings(store) if searches else None)
    build = partial(study.posterior, chains["sampler"], findings=findings)
    if "gradient" in chains:
        stepper: GuardedStepper = GradientStepper(
            study.likelihood(), study.gradient(), build, caller
        )
    else:
        stepper = GuardedStepper(study.likelihood(), build, caller)
    work: Work
    if "particles" in chains:
        work = PopulationWork(
            store, stepper, joint, seed, chains["particles"], chains["thin"], findings
        )
    else:
        work = ChainWork(store, stepper, seed, chains["warmup"], chains["thin"], findings)
    if not searches:
        return work
    search = Search(joint.size, search_budget(chains, joint.size), seed, local="start" in chains)
    return SearchWork(store, stepper, joint, search, work)


def _open_own(run: RunDirectory, time_limit: float | None) -> tuple[OwnFunction, Caller]:
    """Import the user's frozen code and set it up, with random numbers that all workers share."""
    entry = run.manifest.inputs["study"]
    seed = run.job["seed"]
    fresh = FreshProcesses(f"{__name__}:open_single_call", str(run.path), run.resources)
    finder, inputs = use_frozen_code(run), WatchedInputs(run)
    listen_to_files(inputs.on_access)
    seed_global_generators(seed)
    study = stored_study(run, Source(model_file(run, entry), Path(entry.folder)))
    assert isinstance(study, OwnFunction)
    finder.usual_folders = {Path(folder).absolute() for folder in sys.path}
    launcher = prepare_launcher(run.resources) if "launcher" in study.takes else ()
    study.surroundings = Surroundings(launcher, time_limit)
    if "seconds_left" in study.takes and not run.findings.get(KEEPS_TIME):
        run.findings.add(KEEPS_TIME, True)
    study.set_up()
    work = run.work if "workdir" in study.takes else None
    shared = SharedFiles(run.path, run.findings, inputs.mentioned, private=bool(work))
    listen_to_files(shared.on_access)
    state, generators = StateCheck(run.findings, fresh), OwnGenerators(study.variables_of_model)
    guards = Guards(run.findings, fresh, state, shared, generators, inputs.check)
    restart = run.restart_folders if run.restarts else None
    return study, Caller(time_limit, seed, work, guards, single_use=bool(restart), restart=restart)
