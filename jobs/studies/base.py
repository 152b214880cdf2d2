"""The base class of studies, which join a job file, the physics and the ensemble.

The study `NAME` is the package `studies/NAME` (with `_` for `-`), whose module `study` sets `STUDY`
to its subclass of `Study`. docs/architecture.md lists the package's other files.
"""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import numpy as np

from firnfleet.ensemble.design.distributions import Distribution
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.marginals import marginal_of
from firnfleet.ensemble.inference.samplers.base import Posterior
from firnfleet.ensemble.model.variables import Array, Labelled, Outputs, Variable
from firnfleet.jobs.config.jobfile import Job
from firnfleet.jobs.config.parameters import Parameters
from firnfleet.jobs.studies.files import read_file
from firnfleet.jobs.studies.marginals import PriorMarginal

if TYPE_CHECKING:
    import xarray as xr

    from firnfleet.jobs.config.draws import Draws
    from firnfleet.jobs.readers import Column, Table
    from firnfleet.jobs.reporting.style import ReportFigure

Settings = TypeVar("Settings", bound=Parameters)
STORED_DRAWS = 200
MOST_VALUES = 2_000_000
"""In all the draws that a merge makes of one variable."""


@dataclass(frozen=True)
class SamplerDefaults:
    """A sampler's defaults for the keys of `[chains]`. `warmup` and `block` count kept draws."""

    warmup: int
    block: int
    thin: int = 1
    particles: int | None = None
    version: int = 2
    """Raise it whenever the sampler gives other draws, or stores its state in another form."""


@dataclass(frozen=True)
class DerivedResults:
    """What a study concludes from the merged ensemble.

    `groups` become further groups of the result, and their scalars join `summary.json`. `notes`
    inform; `warnings` are reasons to doubt the answer. Both reach the screen, `summary.json` and
    the report.
    """

    groups: Mapping[str, Mapping[str, Labelled]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    misfits: tuple[str, ...] | None = None
    """The reasons to think that the model does not fit these data, or is out of its range. They
    decide the second part of the verdict, and join the warnings: do not list them there too.
    `()` says that the fit was checked and found sound, and None that nothing was checked."""
    total_sd: Mapping[str, Array | float] = field(default_factory=dict)
    """For variables of the group `summary`: the s.d. of the ensemble's spread together with the
    errors that it leaves out. The merge gives `summary` this s.d. and its quantiles, and moves the
    ensemble's own statistics to the group `spread`."""
    approximate_draws: Mapping[str, Array] = field(default_factory=dict)
    """For a job without chains: draws of variables along (draw, ...), as from a Laplace
    approximation. They are compared with `Study.prior_marginals`, and give a single run its
    quantiles."""
    whole_draws: Mapping[str, Array] = field(default_factory=dict)
    """Where the members lack part of the error: draws of variables of `summary` that hold all of
    it. Up to `STORED_DRAWS` of them become the group `approximate_draws`."""

    def joined(self, more: DerivedResults) -> DerivedResults:
        """Return these conclusions with the groups, errors and sentences of `more`."""
        return replace(
            self,
            groups={**self.groups, **more.groups},
            total_sd={**self.total_sd, **more.total_sd},
            whole_draws={**self.whole_draws, **more.whole_draws},
            notes=self.notes + more.notes,
            warnings=self.warnings + more.warnings,
            misfits=(*(self.misfits or ()), *(more.misfits or ())),
        )


class Study(Generic[Settings]):
    """A model with its data.

    A study is built in the driver before any work starts, in each worker, and for `postprocess`.
    Its `prepare` therefore reads and checks the input, raising `InputError`, and compiles or fits
    nothing. The same job must give the same numbers in every process.
    """

    version: ClassVar[int] = 2
    """Raise it whenever a job gives other numbers, or the result gets other variables. A run of
    another version then merges, but does not resume. Only that of the class `STUDY` counts."""
    parameters: type[Settings]
    """The keys of `[parameters]`."""
    tables: ClassVar[tuple[str, ...]] = ()
    """The names allowed in `[data.NAME]`; `*` matches any text."""
    samplers: ClassVar[Mapping[str, SamplerDefaults]] = {}
    """The values of `chains.sampler`, the default first. Empty if there are no chains."""
    answers: ClassVar[tuple[str, ...]] = ()
    """The variables that users most want; `*` matches any text. A CSV export holds the summaries
    with the first of these that the result has, or else a row for each member or draw."""
    citations: ClassVar[tuple[str, ...]] = ()
    """What a paper that uses the study should cite."""
    uses_rng: bool = False
    """Whether `member` draws random numbers. If not, it is given a stream that it must not use."""

    def __init__(self, job: Job, settings: Settings, priors: Mapping[str, Distribution]) -> None:
        self.job = job
        self.settings = settings
        """The fixed parameters, with each varied one at a central value."""
        self.priors = priors
        """The parameters that the job gives a distribution, by name in alphabetical order."""
        self.variables: dict[str, Variable] = {}
        """All that a member or a draw gives. Varied parameters are described already."""
        self.coordinates: dict[str, Labelled] = {}
        """Each is attached to every group that has its dimensions."""
        self.observed: dict[str, Labelled] = {}
        """The group `observed_data`: what was fitted, and whatever else the figures need."""
        self.gathered: dict[str, Variable] = {}
        """Series that `postprocess` puts together from `pieces`, for `[data.comparison]`."""
        self.comparison: dict[str, Labelled] = {}
        """What `[data.comparison]` gives. It is read after `prepare`, for any study that has series
        along `ages`, or along a coordinate of depth (m) or distance (km). Figures draw it with
        `reporting.overlays.comparison`. A sample gives its truth so, with `label = "Truth"`."""
        self.ages: dict[str, Array] = {}
        """Ages in yr BP along each dimension that has them, for `[change]`."""
        self.member_table: Mapping[str, list[Any]] = {}
        """The values that `sweep.table` gives each parameter. They are set after `prepare`."""
        self.source_draws: Draws | None = None
        """What `sweep.from` gives, which is also set after `prepare`."""
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.data_citations: list[str] = []
        try:
            self.prepare()
        except InputError as error:  # its cause may be a column that the reader left out
            if not (causes := [text for text in self.warnings if " is left out. " in text]):
                raise
            raise InputError("\n".join([str(error), *causes])) from None

    @classmethod
    def variant(cls, job: Job) -> type[Study[Settings]]:
        """Return the subclass that runs this job, if the study has several."""
        return cls

    def prepare(self) -> None:
        """Read the data, check them against the settings, and fill in the attributes above."""
        raise NotImplementedError

    def read(self, name: str, columns: Mapping[str, Column]) -> Table:
        """Read `[data.NAME]`, and keep its notes and its citation for the result."""
        if name not in self.job.data:
            raise InputError(
                f"The {self.job.study} study needs [data.{name}] here, with a file that has the "
                f"columns {', '.join(role for role in columns if columns[role].required)}."
            )
        source = self.job.data[name]
        return read_file(f"data.{name}", source.file, source, columns, self)

    def pieces(self) -> Mapping[str, Labelled] | None:
        """Split a job that has neither `[sweep]` nor `[chains]` into members, if that helps.

        Return one value a member under the name of each parameter that tells them apart.
        """
        return None

    def member(self, settings: Settings, rng: np.random.Generator) -> Outputs:
        """Run one member of a sweep. An exception marks the member as failed."""
        raise NotImplementedError

    def default_sampler(self) -> str:
        """Return the one of `samplers` that a job gets if it names none."""
        return next(iter(self.samplers))

    def posterior(self, sampler: str) -> Posterior:
        """Build the posterior for one of `samplers`. Called once in each worker."""
        raise NotImplementedError

    def prior_marginals(self) -> dict[str, PriorMarginal]:
        """Return the prior of each fitted variable, under the variable's name in the result.

        A merge compares each with its posterior, and says what is mostly prior, conflicts with its
        prior or lies against a bound. It also stores their quantiles, for the figures. By default
        they are the job's `priors`. A study adds its built-in ones, renames those that it stores
        under another name, and removes those that are only drawn and never fitted.
        """
        marginals = {}
        for name, prior in self.priors.items():
            if from_normal := marginal_of(prior):
                declared = name in self.parameters.model_fields
                limits = self.parameters.limits(name) if declared else PriorMarginal.limits
                marginals[name] = PriorMarginal(from_normal, limits=limits)
        return marginals

    def vary(self, values: Mapping[str, Any]) -> Settings:
        """Return the settings with `values` in place of the central ones, checked."""
        return self.parameters.model_validate({**self.settings.__dict__, **values})

    def evaluate(self, values: Mapping[str, Any], rng: np.random.Generator) -> Outputs:
        """Run the member whose varied parameters have these values."""
        return self.member(self.vary(values), rng)

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        """Draw conclusions that need the whole ensemble.

        `result` is lazy and may be larger than memory, unfinished or hold failed members. Prefer
        its `summary` group, whose `statistic` is mean, sd, q2.5, q5, q16, q50, q84, q95 or q97.5.
        """
        return DerivedResults()

    @classmethod
    def figures(cls, result: xr.DataTree) -> Iterator[ReportFigure]:
        """Draw the study's own figures, from the result alone, if it has a module `figures`."""
        if (cls._folder() / "figures.py").exists():
            yield from cls._module("figures").figures(result)

    @classmethod
    def write_sample(cls, directory: Path) -> None:
        """Write a commented `job.toml` that runs as it is, and its data, for `firnfleet new`.

        The files are those of the study's folder `sample`, or else its module `sample` makes them.
        """
        if not (cls._folder() / "sample").is_dir():
            cls._module("sample").write_sample(directory)
        cls.copy_sample("sample", directory)

    @classmethod
    def copy_sample(cls, folder: str, directory: Path) -> None:
        """Copy the files of one of the study's folders."""
        for file in cls._folder().glob(f"{folder}/*.*"):
            (directory / file.name).write_bytes(file.read_bytes())

    @classmethod
    def _folder(cls) -> Path:
        return Path(inspect.getfile(cls)).parent

    @classmethod
    def _module(cls, name: str) -> ModuleType:
        """Import another module of the study. Workers thus never load Matplotlib."""
        return importlib.import_module(f"{cls.__module__.rpartition('.')[0]}.{name}")
