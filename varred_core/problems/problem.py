"""What the user tells varred: the model, its inputs, and what is known about it."""

import copy
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NoReturn

import numpy as np

from varred_core.errors import ProblemError, suggest
from varred_core.laws.copula import Copula
from varred_core.laws.from_scipy import input_law, law_of, require_dimension
from varred_core.laws.law import Law
from varred_core.problems.failure_policy import OMIT, STOP, OnFailure, checked_policy
from varred_core.problems.forms import form_with_inputs, forms_of, is_vectorized, signature_of
from varred_core.problems.parameters import checked_parameters, settable, with_switches, with_values
from varred_core.problems.programs.program import program_in
from varred_core.problems.targets import Derivative, Target, outputs_of
from varred_core.problems.versions import Version, checked_versions

_DEAREST = 1e9  # seconds: thirty years


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """A variable Y of the model, and what is known about it.

    `name` is an input, an output, an element of either ("t[0]"), or a tuple of those.
    """

    name: str | tuple[str, ...]
    _: KW_ONLY
    mean: Any = None
    """E[Y]."""
    distribution: Any = None
    """Y's SciPy distribution; for a tuple, a sequence of independent ones."""
    sample_given: Callable[..., Any] | None = None
    """`sample_given(rng, y)` draws what the model returns, given Y = y."""
    conditional_mean: Callable[..., Any] | None = None
    """`conditional_mean(y)` is E[first target | Y = y], or a dict with one for each target."""
    sample: Callable[..., Any] | None = None
    """`sample(rng)` or `sample(rng, n)` draws Y alone, more cheaply than the model does."""

    def __post_init__(self) -> None:
        if isinstance(self.name, list):
            object.__setattr__(self, "name", tuple(self.name))
        if not self.names or not all(isinstance(name, str) and name for name in self.names):
            raise ProblemError(
                f"An auxiliary is named by a string or a tuple of strings, not {self.name!r}."
            )
        if self.mean is not None and not _is_finite(self.mean):
            raise ProblemError(f"The mean of {self.label} must be finite numbers: {self.mean!r}.")
        self.laws()
        values = ["y"] * len(self.names)
        for keyword, arguments in (
            ("sample_given", ["rng", *values]),
            ("conditional_mean", values),
            ("sample", ["rng", "n"] if is_vectorized(self.sample) else ["rng"]),
        ):
            if (callback := getattr(self, keyword)) is not None:
                _require_callable(callback, f"The {keyword} of {self.label}", arguments)

    @property
    def names(self) -> tuple[str, ...]:
        return self.name if isinstance(self.name, tuple) else (self.name,)

    @property
    def label(self) -> str:
        return self.names[0] if len(self.names) == 1 else f"({', '.join(self.names)})"

    def laws(self) -> list[Law] | None:
        """The law of each name, where they are declared."""
        if self.distribution is None:
            return None
        given = (
            self.distribution if isinstance(self.distribution, Sequence) else [self.distribution]
        )
        if len(given) != len(self.names):
            raise ProblemError(
                f"{self.label} has {len(self.names)} names but {len(given)} distributions. "
                "Give one for each name."
            )
        return [law_of(law, f"The distribution of {self.label}") for law in given]


class Problem:
    """A model whose mean, or whose chance of passing a threshold, is wanted.

    With `inputs`, the model is called by keyword with arrays of n rows (or row by row, if that
    is all it can take). Without, it is `simulate()`, `simulate(seed)`, `simulate(rng)` or
    `simulate(rng, n)`. With `vary_seeds`, a seed that the model sets to a constant is made random.
    `cost` is the seconds that one evaluation takes, in place of varred's own figure.
    `on_failure` is "stop", "omit", or the number that a failed run counts as.
    `parameters` are values for the model's keyword parameters, or for its constant inputs.
    `cheaper` lists rougher versions: functions or dicts of parameters, alone or with their costs.
    `size` names the parameter for the number of paths, in a model that returns their mean.
    """

    counted_keys: tuple[str, ...] = ()
    """Set by the probes, on a copy: the names of the keys that its counts are known to have."""
    is_recorded = False
    """Set on a copy: whether its batches carry all that a table of runs shows."""
    source: str | None = None
    """Set by the command line: the FILE[:NAME] that it came from."""

    def __init__(
        self,
        model: Callable[..., Any] | None,
        inputs: Mapping[str, Any] | None = None,
        *,
        auxiliary: Auxiliary | Iterable[Auxiliary] = (),
        monotone: bool | None = None,
        target: Target | Sequence[Target] | None = None,
        above: float | None = None,
        below: float | None = None,
        hints: Iterable[object] = (),
        correlation: Mapping[tuple[str, str], float] | None = None,
        vary_seeds: bool = False,
        cost: float | None = None,
        on_failure: OnFailure = STOP,
        parameters: Mapping[str, Any] | None = None,
        cheaper: Any = None,
        size: str | None = None,
    ) -> None:
        self.model: Any = made_elsewhere if model is None and inputs is not None else model
        self.vary_seeds, self.cost = vary_seeds, checked_cost(cost)
        self.inputs, self.correlation = inputs, correlation
        self.auxiliary: tuple[Auxiliary, ...] = _as_tuple(auxiliary)
        self.monotone, self.on_failure = monotone, checked_policy(on_failure)
        self.target: tuple[Target, ...] | None = None if target is None else _as_tuple(target)
        self.above, self.below = above, below
        self.hints = _as_tuple(hints)
        self.parameters: dict[str, Any] = {}
        self._set({} if parameters is None else parameters)
        self.size: str | None = None
        self._set_size(size)
        self._check_model()
        self._check_declarations()
        self._check_event()
        self.cheaper = self._checked(cheaper)

    def __repr__(self) -> str:
        return f"Problem({getattr(self.model, '__name__', self.model)!s})"

    @property
    def wants_only_means(self) -> bool:
        return all(isinstance(target, str) for target in self.target or ())

    @property
    def wants_derivatives(self) -> bool:
        return any(isinstance(target, Derivative) for target in self.target or ())

    @property
    def needs_estimands(self) -> bool:
        """Whether any target is more than the plain mean of a column."""
        return self.on_failure == OMIT or not self.wants_only_means

    @property
    def own_size(self) -> int | None:
        """The default of the `size` parameter, if that is a count."""
        default = settable(self.model.__wrapped__, {}).get(self.size) if self.size else None
        return default if type(default) is int and default > 1 else None

    def outputs_wanted(self) -> list[str]:
        """The outputs that the targets are taken of; none if they are left to the default."""
        return list(
            dict.fromkeys(name for target in self.target or () for name in outputs_of(target))
        )

    def aimed_at(self, target: Sequence[Target]) -> "Problem":
        """The same problem, with other targets."""
        aimed = copy.copy(self)
        aimed.target = tuple(target)
        aimed._check_event()
        return aimed

    def with_parameters(self, parameters: Mapping[str, Any]) -> "Problem":
        """The same problem, with these values beside or in place of its own."""
        changed = copy.copy(self)
        changed._set(parameters)
        return changed

    def with_size(self, size: str) -> "Problem":
        """The same problem, as one whose model averages so many paths."""
        changed = copy.copy(self)
        changed._set_size(size)
        return changed

    def with_cheaper(self, cheaper: Any) -> "Problem":
        """The same problem, with these versions in place of its own."""
        changed = copy.copy(self)
        changed.cheaper = self._checked(cheaper)
        return changed

    def as_version(self, version: Version) -> "Problem":
        """Another function gets those of the parameters that it has. Nothing is declared of it."""
        other, values = copy.copy(self), version.parameters
        other.cheaper, other.auxiliary, other.hints = (), (), ()
        if version.model is not None:
            known = settable(version.model, self.inputs or {})
            other.model, other.parameters = version.model, {}
            fixed = getattr(version.model, "keywords", ())
            values = {k: v for k, v in self.parameters.items() if k in known and k not in fixed}
        other._set(values)
        other._check_model()
        return other

    def recorded(self) -> "Problem":
        """The same problem, for a call that writes a table of runs."""
        changed = copy.copy(self)
        changed.is_recorded = True
        return changed

    def laws(self) -> dict[str, Law]:
        """The law of each declared input."""
        inputs = self.inputs or {}
        return {name: input_law(given, f"The input {name!r}") for name, given in inputs.items()}

    def _set(self, parameters: Any) -> None:
        values = checked_parameters(parameters)
        # A model or inputs of the wrong kind get their own errors.
        if values and callable(self.model) and isinstance(self.inputs, Mapping | None):
            values = with_switches(values, self.model)
            self.model, self.inputs = with_values(self.model, self.inputs, values)
            self.parameters = self.parameters | values

    def _set_size(self, size: Any) -> None:
        """The model is given a value for it, so that it is not taken for another argument."""
        if size is None:
            return
        if not isinstance(size, str):
            raise ProblemError(f'size names a parameter, as size="n_paths" does, not {size!r}.')
        if size in self.parameters:
            raise ProblemError(f"varred sets {size}, since it is the size. Limit the paths with n.")
        if callable(self.model):
            self.model, self.size = with_values(self.model, None, {size: 1})[0], size

    def _checked(self, cheaper: Any) -> tuple[Version, ...]:
        for version in (versions := checked_versions(cheaper)):
            try:
                self.as_version(version)
            except ProblemError as error:
                raise ProblemError(f"In the cheaper version {version.name}: {error}") from None
        return versions

    def _check_model(self) -> None:
        if program := program_in(self.model):
            program.require_fillable([*(self.inputs or ()), *self.parameters])
        if self.inputs is None:
            if self.correlation is not None:
                raise ProblemError("correlation is between declared inputs, and there are none.")
            form = forms_of(self.model)[0]
            positional = [] if form.keyword else list(filter(None, [form.argument.value]))
            positional += ["n"] if is_vectorized(self.model) else []
            keywords = [form.keyword] if form.keyword and form.argument.value else []
            keywords += form.seed_names
            _require_callable(self.model, "Without inputs, the model", positional, keywords)
            return
        named = isinstance(self.inputs, Mapping) and all(isinstance(k, str) for k in self.inputs)
        if not named or not self.inputs:
            raise ProblemError('inputs must map names to distributions: {"x": stats.norm()}.')
        laws = self.laws()
        require_dimension(sum(law.size for law in laws.values()))
        if self.correlation is not None:
            Copula.of(self.correlation, laws)
        seeds = form_with_inputs(self.model, self.inputs).seed_names
        _require_callable(self.model, "The model", [], [*self.inputs, *seeds])

    def _check_declarations(self) -> None:
        for auxiliary in self.auxiliary:
            if not isinstance(auxiliary, Auxiliary):
                raise ProblemError(
                    f"auxiliary takes Auxiliary(name, ...) objects, not {auxiliary!r}."
                )
        if self.monotone is not None and not isinstance(self.monotone, bool | np.bool_):
            raise ProblemError(f"monotone must be True, False or None, not {self.monotone!r}.")
        if not isinstance(self.vary_seeds, bool | np.bool_):
            raise ProblemError(f"vary_seeds must be True or False, not {self.vary_seeds!r}.")
        if self.target is not None and not (
            self.target and all(isinstance(target, Target) for target in self.target)
        ):
            raise ProblemError(f"target must name one or more outputs, not {self.target!r}.")

    def _check_event(self) -> None:
        if (self.above, self.below) != (None, None) and not self.wants_only_means:
            raise ProblemError(
                "above and below do not go with other kinds of target. List the event among "
                'those: target=[Probability("y", above=10), Quantile("y", 0.95)].'
            )
        if self.above is not None and self.below is not None:
            raise ProblemError("Give above or below, not both. For a band, return an indicator.")
        for keyword, level in (("above", self.above), ("below", self.below)):
            if level is not None and not (isinstance(level, numbers.Real) and math.isfinite(level)):
                raise ProblemError(f"{keyword} must be a finite number, not {level!r}.")


def made_elsewhere(**inputs: Any) -> NoReturn:
    """The model of a problem that was given None."""
    raise ProblemError("The problem has no model to call. Give it one, or use `varred ask`.")


def checked_cost(seconds: Any) -> float | None:
    if seconds is None:
        return None
    is_number = isinstance(seconds, numbers.Real) and not isinstance(seconds, bool)
    if not (is_number and 0 < float(seconds) < _DEAREST):
        raise ProblemError(
            f"cost is the seconds that one evaluation takes, such as 0.05, not {seconds!r}."
        )
    return float(seconds)


def as_problem(given: object, parameters: Mapping[str, Any] | None = None) -> Problem:
    if isinstance(given, Problem):
        return given.with_parameters(parameters) if parameters else given
    if callable(given):
        return Problem(given, parameters=parameters)
    raise ProblemError(
        f"Expected a Problem or a simulation function, but got a {type(given).__name__}."
    )


def _require_callable(
    function: object, role: str, positional: Sequence[str], keywords: Sequence[str] = ()
) -> None:
    if not callable(function):
        raise ProblemError(f"{role} must be a function, but is a {type(function).__name__}.")
    if (signature := signature_of(function)) is None:
        return
    try:
        signature.bind(*positional, **dict.fromkeys(keywords))
    except TypeError as mismatch:
        call = ", ".join([*positional, *(f"{name}=..." for name in keywords)])
        unknown = [name for name in keywords if name not in signature.parameters]
        hint = (
            f" It has no {unknown[0]!r}. {suggest(unknown[0], signature.parameters)}"
            if unknown
            else ""
        )
        raise ProblemError(f"{role} must accept the call ({call}): {mismatch}.{hint}") from None


def _as_tuple(given: Any) -> tuple[Any, ...]:
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def _is_finite(given: Any) -> bool:
    try:
        return not isinstance(given, str) and bool(np.isfinite(flatten(given)).all())
    except (TypeError, ValueError):
        return False


def flatten(given: Any) -> Any:
    """A number, an array or a sequence of those, as one flat array of floats."""
    parts = given if isinstance(given, list | tuple) else [given]
    return np.concatenate([np.asarray(part, float).ravel() for part in parts])
