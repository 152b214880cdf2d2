"""A user's own function as a study."""

import inspect
import sys
from collections.abc import Callable, Mapping
from pathlib import Path, PurePath
from typing import Any, ClassVar

import numpy as np

from firnfleet.ensemble.design.distributions import Distribution
from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.ensemble.errors import InputError, RunError, describe
from firnfleet.ensemble.execution.gradients import Gradient
from firnfleet.ensemble.execution.likelihood import Likelihood
from firnfleet.ensemble.execution.likelihood_values import read_answer
from firnfleet.ensemble.inference.given_start import start_scores, starting_near
from firnfleet.ensemble.inference.samplers.base import Posterior
from firnfleet.ensemble.inference.search.findings import Findings
from firnfleet.ensemble.model.outputs import NAMING_RULE, is_valid_name
from firnfleet.ensemble.model.variables import Array, Outputs, Variable
from firnfleet.jobs.config.jobfile import Description, Job
from firnfleet.jobs.config.parameters import Parameters
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.own.arguments import Surroundings, check_needs, check_signature
from firnfleet.jobs.studies.own.samplers import SAMPLERS, check_sampler, default_sampler, kernel
from firnfleet.jobs.user_code.from_callable import compare_with_file
from firnfleet.jobs.user_code.frozen import is_frozen
from firnfleet.jobs.user_code.source import Source, function_in, import_model


class OwnFunction(Study[Parameters]):
    """Calls a function with the parameters, the data and what else it `takes` of `SUPPLIED`.

    Without a `source`, as when merging, none of the user's code is imported.
    """

    parameters = Parameters
    tables = ("*",)
    uses_rng = True  # until the function is seen
    takes: frozenset[str] = frozenset()
    surroundings = Surroundings()
    samplers: ClassVar = SAMPLERS

    def __init__(
        self,
        job: Job,
        fixed: Mapping[str, Any],
        priors: Mapping[str, Distribution],
        source: Source | None,
    ) -> None:
        self._keywords = dict(fixed)
        super().__init__(job, Parameters(), priors)
        if source:
            self._import(source)

    def prepare(self) -> None:
        if self.job.chains and not self.priors:
            raise InputError("chains: give at least one parameter a prior, such as uniform.")
        if self.job.chains:
            check_sampler(self.job, self.job.chains, self.priors)
        if self.job.chains and self.job.chains.start:
            start_scores(JointPrior(self.priors), self.job.chains.start)
            self.notes.append(
                "All chains began near chains.start, so R-hat says nothing of modes far from there."
            )
        for name in [*self.priors, *self.job.variables]:
            label = self.job.variables.get(name, Description())
            for word in (name, *(label.dims or ())):
                if not is_valid_name(word):
                    raise InputError(f"'{word}' cannot name an array or a dimension. {NAMING_RULE}")
            if label.dtype and name in self.priors:
                raise InputError(
                    f"variables.{name}.dtype: a parameter is stored as it was used. Remove it."
                )
            self.variables[name] = Variable(
                label.units,
                label.long_name or name,
                label.dims or (),
                dtype=label.dtype or "float64",
            )
        for name in self.job.data:
            if name in self.job.parameters:
                raise InputError(f"data.{name} is also the name of a parameter. Rename one.")
            self._keywords[name] = self._data(name)
        self._mutable = [k for k, value in self._keywords.items() if isinstance(value, list | dict)]

    def set_up(self) -> None:
        """Call the job's `setup`, with those of the fixed parameters and the data that it names."""
        if self.job.setup:
            names = inspect.signature(self._setup).parameters
            try:
                self._setup(**{k: v for k, v in self._fixed().items() if k in names})
            except (Exception, SystemExit) as error:
                raise RunError(f"setup: {self.job.setup} failed with {describe(error)}") from None

    def evaluate(self, values: Mapping[str, Any], rng: np.random.Generator) -> Any:
        if self._is_surrounded:
            with self.surroundings.of_call(self.takes) as given:
                values = {**values, **given, **({"rng": rng} if self.uses_rng else {})}
                if "workdir" in given:
                    return self._in_workdir(values)
                return self._function(**self._fixed(), **values)
        if self.uses_rng:
            return self._function(**self._fixed(), **values, rng=rng)
        return self._function(**self._fixed(), **values)

    def log_likelihood(self, values: Mapping[str, Any], rng: np.random.Generator) -> Any:
        """Return the log-likelihood, alone or with derived quantities."""
        return self.evaluate(values, rng)

    def likelihood(self) -> Likelihood:
        """Return the function as chains call it."""
        assert self.job.chains
        rejects = self.job.chains.on_error == "reject"
        name = self.job.study.rpartition("/")[2]
        seed = self.job.seed
        return Likelihood(name, self.log_likelihood, seed, self.uses_rng, rejects, self.single)

    @property
    def single(self) -> list[str]:
        """The outputs that are stored in single precision."""
        return [name for name, label in self.job.variables.items() if label.dtype]

    def gradient(self) -> Gradient:
        """Return the function `chains.gradient` as chains call it."""
        assert self.job.chains
        function = self._gradient

        def evaluate(values: Mapping[str, Any], rng: np.random.Generator) -> Any:
            with self.surroundings.of_call(self._gradient_takes) as given:
                return function(**self._fixed(), **values, **given)

        named = [name for name in inspect.signature(function).parameters if name in self.priors]
        order = named if len(named) == len(self.priors) else None
        return Gradient(str(self.job.chains.gradient), evaluate, JointPrior(self.priors), order)

    def default_sampler(self) -> str:
        assert self.job.chains
        return default_sampler(self.job.chains)

    def posterior(
        self,
        sampler: str,
        log_likelihood: Callable[[Mapping[str, Any]], float] | None = None,
        findings: Callable[[], Findings | None] = lambda: None,
    ) -> Posterior:
        """Build the posterior on a guarded `log_likelihood`, or else on the bare function."""
        from firnfleet.ensemble.inference.black_box import black_box

        noise = np.random.default_rng(self.job.seed)

        def bare(values: Mapping[str, Any]) -> float:
            return read_answer(self.log_likelihood(values, noise), values)[0]

        target, values_at = black_box(self.priors, log_likelihood or bare)
        joint = JointPrior(self.priors)
        if self.job.chains and self.job.chains.start:
            target = starting_near(target, joint, self.job.chains.start)

        def quantities(position: Array, rng: np.random.Generator) -> Outputs:
            return joint.as_numbers(values_at(position))

        thin = self.job.chains.thin if self.job.chains else None
        return Posterior(target, kernel(sampler, thin or 1, findings), quantities)

    def variables_of_model(self) -> dict[str, Any]:
        """Return what outlives a call: the function, and the variables of the user's modules."""
        function = inspect.unwrap(getattr(self._function, "func", self._function))
        scopes = [getattr(function, "__globals__", {})]
        scopes += [vars(each) for each in list(sys.modules.values()) if is_frozen(each)]
        found = {
            f"{scope.get('__name__')}.{name}": value
            for scope in scopes
            for name, value in scope.items()
            if not name.startswith("__")
        }
        return found | {self.job.study.rpartition(":")[2]: self._function}

    def _import(self, source: Source) -> None:
        job, names = self.job, import_model(self.job.study, source)
        if source.live:
            compare_with_file(source.live, names)
        self._folder_of_model = source.folder
        self._function = function_in(names, job.study.rpartition(":")[2], "study", job.study)
        if job.setup:
            self._setup = function_in(names, job.setup, "setup", job.study)
        self.takes = check_signature(self._function, job, [*self._keywords, *self.priors])
        self.uses_rng, self._is_surrounded = "rng" in self.takes, bool(self.takes - {"rng"})
        check_needs(job, self.takes)
        if job.chains and (name := job.chains.gradient):
            self._gradient = function_in(
                names, name.rpartition(":")[2], "chains.gradient", job.study
            )
            self._gradient_takes = check_signature(
                self._gradient,
                job.model_copy(update={"study": name}),
                [*self._keywords, *self.priors],
            )
            if "rng" in self._gradient_takes or self._gradient_takes - self.takes:
                raise InputError(
                    f"chains.gradient: {name} cannot take rng, nor workdir, launcher or "
                    "seconds_left unless the study does."
                )

    def _in_workdir(self, values: Mapping[str, Any]) -> Any:
        """Call the function in the current directory, which the worker has made for this call."""
        workdir = values["workdir"]
        try:
            outputs = self._function(**self._fixed(), **values)
        except FileNotFoundError as error:
            name = Path(str(error.filename))
            if name.is_absolute() or not (self._folder_of_model / name).exists():
                raise
            raise FileNotFoundError(
                f"{name} is beside the model, not in workdir. Use Path(__file__).parent / '{name}'"
            ).with_traceback(error.__traceback__) from None
        if type(outputs) is not dict:
            return outputs
        return {k: workdir / v if isinstance(v, PurePath) else v for k, v in outputs.items()}

    def _fixed(self) -> dict[str, Any]:
        """Return the fixed keywords, with a copy of each that the call could change."""
        if not self._mutable:
            return self._keywords
        return self._keywords | {name: _copied(self._keywords[name]) for name in self._mutable}

    def _data(self, name: str) -> Path | dict[str, Array]:
        """Return the chosen columns of `[data.NAME]` or, if none are chosen, the file's path."""
        from firnfleet.jobs.readers import Column

        source = self.job.data[name]
        if not source.columns:
            return source.file
        table = self.read(name, {role: Column(None) for role in source.columns})
        columns = {role: table[role] for role in source.columns}
        for column in columns.values():
            column.flags.writeable = False  # one member must not change what the next one sees
        return columns


def _copied(value: Any) -> Any:
    """Copy lists and dicts at any depth. Read-only arrays are shared, through new views."""
    if type(value) is list:
        nested = not {list, dict}.isdisjoint(map(type, value))
        return list(map(_copied, value)) if nested else value.copy()
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    return value.view() if type(value) is np.ndarray else value
