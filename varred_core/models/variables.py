"""Auxiliaries as techniques see them: what is known of each, in a form that can be run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ModelError, ProblemError, suggest
from varred_core.laws.law import IndependentLaw
from varred_core.models.integrand import Batch, Integrand
from varred_core.models.outputs import UNNAMED, OutputParser, column, named, stack_rows
from varred_core.models.simulation import one_by_one
from varred_core.problems.user_code import describe_inputs, failure


def declaration_name(keyword: str, label: str) -> str:
    return f"{keyword} of {label}"


@dataclass(frozen=True)
class Variable:
    """An auxiliary with k numbers in each row. What is unknown, or was refuted, is None."""

    label: str
    names: tuple[str, ...]
    is_input: bool = False
    declared_mean: Array | None = None
    laws: tuple[IndependentLaw, ...] | None = None
    """The k marginal laws."""
    independent: bool = True
    drawn: Integrand | None = None
    """The auxiliary alone, from its law."""
    sampled: Integrand | None = None
    """The auxiliary alone, from its `sample`."""
    given: Integrand | None = None
    """The targets, with the auxiliary on the coordinates that `given.axes` names."""
    conditional_mean: Callable[[Sequence[Array]], Array] | None = None
    """From `arguments(batch)` to the (n, t) conditional means of all the targets."""
    callback_cost: float = 20.0
    """Nominal nanoseconds for one row of `conditional_mean`."""

    @property
    def mean(self) -> Array | None:
        """The (k,) exact means."""
        if self.declared_mean is not None or self.laws is None:
            return self.declared_mean
        means = np.concatenate([law.mean for law in self.laws])
        return means if np.isfinite(means).all() else None

    def is_in(self, batch: Batch) -> bool:
        return all(name in batch.variables for name in self.names)

    def arguments(self, batch: Batch) -> list[Array]:
        """Its values in a batch, an array for each name."""
        return [batch.variables[name] for name in self.names]

    def values(self, batch: Batch) -> Array:
        """Its values in a batch, as (n, k) floats."""
        parts = [argument.reshape(len(batch), -1) for argument in self.arguments(batch)]
        return np.asarray(parts[0] if len(parts) == 1 else np.hstack(parts), float)

    def declaration(self, keyword: str) -> str:
        """The name of one thing declared about it, as `Refuted` and `rests_on` take it."""
        if keyword == "mean" and self.declared_mean is None:
            keyword = "distribution"
        return declaration_name(keyword, self.label)

    def without(self, declaration: str) -> "Variable":
        lost: dict[str, dict[str, Any]] = {
            "mean": {"declared_mean": None},
            "distribution": {} if self.is_input else {"laws": None, "drawn": None, "given": None},
            "sample_given": {} if self.is_input else {"given": None},
            "conditional_mean": {"conditional_mean": None},
            "sample": {"sampled": None},
        }
        by_name = {declaration_name(keyword, self.label): lost[keyword] for keyword in lost}
        return replace(self, **by_name.get(declaration, {}))


@dataclass(frozen=True)
class MeanCheck:
    """A declared mean, to be tested on every row that shows the variable."""

    variable: Variable
    mean: Array
    scale: Array


@dataclass(frozen=True)
class ConditionalMean:
    """The user's `conditional_mean`, for whole batches."""

    function: Callable[..., Any]
    role: str
    names: tuple[str, ...]
    parser: OutputParser
    vectorized: bool

    def __call__(self, arguments: Sequence[Array]) -> Array:
        outputs, rows = self.outputs(arguments), len(arguments[0])
        found = [outputs[target.text] for target in self.parser.targets]
        columns = [column([x] * rows if np.isscalar(x) else x, rows, self.role) for x in found]
        means = np.array(columns).T
        if not np.isfinite(means).all():
            row = np.argwhere(~np.isfinite(means))[0, 0]
            where = describe_inputs({k: v[row] for k, v in zip(self.names, arguments, strict=True)})
            raise ModelError(f"{self.role} returned NaN or infinity at {where}.")
        return self.parser.in_units(means)

    def outputs(self, arguments: Sequence[Array]) -> Mapping[str, Any]:
        """What the function gives, by the name of the target."""
        try:
            if self.vectorized:
                outputs = named(self.function(*(argument.copy() for argument in arguments)))
            else:
                outputs = stack_rows(list(map(self.function, *map(one_by_one, arguments))))
        except (Exception, SystemExit) as error:
            raise failure(self.role, error) from None
        targets = [target.text for target in self.parser.targets]
        if list(outputs) == [UNNAMED]:
            return {targets[0]: outputs[UNNAMED]}
        if not set(outputs) & set(targets):
            stray = next(iter(outputs), "")
            raise ProblemError(f"{self.role} names no target: {stray!r}. {suggest(stray, targets)}")
        return outputs
