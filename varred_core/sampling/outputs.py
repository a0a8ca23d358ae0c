"""Read what a model returns: check it, and pick out the targets and the auxiliaries."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from varred_core import limits
from varred_core.arrays import Array
from varred_core.errors import ModelError, ProblemError, suggest
from varred_core.problems.problem import Problem
from varred_core.problems.user_code import describe_inputs
from varred_core.sampling.integrand import Batch

UNNAMED = "value"
Outputs = Mapping[str, Any]
# Binary exponents: past which a target needs units; by which values differ in kind; up to which
# a value can be cubed.
_EXTREME, _UNLIKE, _SAFE = 100, 16, 332
_ELEMENT = re.compile(r"(.+?)((?:\[\s*-?\d+\s*(?:,\s*-?\d+\s*)*\])+)")


def named(result: Any) -> Outputs:
    """A model's result as a mapping from names to outputs."""
    if isinstance(result, Mapping) or hasattr(result, "columns"):  # the latter, a DataFrame
        return {str(name): output for name, output in result.items()}
    return {UNNAMED: result}


def stack_rows(results: Sequence[Any]) -> Outputs:
    """The results of single replications, as one output per name."""
    if not isinstance(results[0], Mapping):
        return {UNNAMED: results}
    try:
        return {str(name): [result[name] for result in results] for name in results[0]}
    except (KeyError, TypeError, IndexError):
        raise ProblemError(
            "The model returned different outputs in different replications. "
            f"Return the same names every time: {', '.join(map(str, results[0]))}."
        ) from None


def is_one_number(output: Any) -> bool:
    is_scalar = isinstance(output, Real) or getattr(output, "ndim", None) == 0
    return is_scalar and np.asarray(output).dtype.kind in "biuf"


def numbers(output: Any, rows: int, role: str) -> Array:
    """An output as an array of real numbers with one row per replication."""
    expected = "Return a real number for each replication, or a dict of them."
    try:
        array = np.asarray(output)
        if array.dtype == object and all(hasattr(x, "__float__") for x in array.flat):
            array = array.astype(float)
    except (ValueError, TypeError, OverflowError):
        raise ProblemError(f"{role} has rows of different shapes or types. {expected}") from None
    if array.dtype.kind not in "biuf":
        odd = next((x for x in array.flat if not hasattr(x, "__float__")), array.flat[0])
        kinds = {"c": "complex numbers", "U": "strings", "S": "bytes"}
        came = kinds.get(array.dtype.kind, "None" if odd is None else f"a {type(odd).__name__}")
        raise ProblemError(f"{role} gave {came}. {expected}")
    if np.ma.is_masked(output):
        return np.asarray(np.ma.filled(output.astype(float), np.nan))
    if rows == 1 and array.ndim == 0:
        return array[None]
    if array.shape[:1] != (rows,):
        raise ProblemError(
            f"{role} has shape {array.shape} for {rows} rows; expected ({rows},). {expected}"
        )
    return array


def column(output: Any, rows: int, role: str) -> Array:
    """An output as one float per replication."""
    array = numbers(output, rows, role)
    if array.size != rows:
        raise ProblemError(
            f"{role} has shape {array.shape[1:]} in each replication; expected one number. "
            "For several outputs, return a dict of numbers."
        )
    return np.asarray(array.reshape(rows), float)


@dataclass(frozen=True)
class Reference:
    """An input or an output by name, or an element of one, as in "t[0]"."""

    text: str
    base: str
    index: tuple[int, ...] = ()

    @classmethod
    def resolve(cls, text: str, known: Sequence[str]) -> "Reference":
        if text in known:
            return cls(text, text)
        element = _ELEMENT.fullmatch(text)
        base = element[1] if element else text
        if element is None or base not in known:
            raise ProblemError(f"The model has no input or output {base!r}. {suggest(base, known)}")
        return cls(text, base, tuple(map(int, re.findall(r"-?\d+", element[2]))))

    def pick(self, rows: Array) -> Array:
        try:
            every_row: Any = slice(None)
            return np.asarray(rows[every_row, *self.index])
        except IndexError:
            message = f"There is no {self.text}: {self.base} has shape {rows.shape[1:]}."
            raise ProblemError(message) from None


@dataclass(frozen=True)
class Reader:
    """Turns a model's outputs into a batch."""

    targets: tuple[Reference, ...]
    variables: tuple[Reference, ...]
    above: float | None
    below: float | None
    booleans: frozenset[str]
    """The targets that the model returns as booleans."""
    units: Array | None = None
    """Powers of two that the targets are divided by, where their squares would overflow."""

    @classmethod
    def of(cls, problem: Problem, outputs: Outputs) -> "Reader":
        names = dict.fromkeys(name for auxiliary in problem.auxiliary for name in auxiliary.names)
        known = [*(problem.inputs or ()), *outputs]
        variables = tuple(Reference.resolve(name, known) for name in names)
        auxiliary = {variable.base for variable in variables}
        chosen = problem.target or [name for name in outputs if name not in auxiliary]
        if not chosen:
            raise ProblemError(
                "Every output is an auxiliary. Return a target, or name it in target=."
            )
        limits.require_within(len(chosen), limits.OUTPUTS, "targets", "Name fewer with target=.")
        targets = tuple(Reference.resolve(name, list(outputs)) for name in dict.fromkeys(chosen))
        booleans = {target.text for target in targets if _is_boolean(outputs[target.base])}
        return cls(targets, variables, problem.above, problem.below, frozenset(booleans))

    @property
    def has_threshold(self) -> bool:
        return self.above is not None or self.below is not None

    def is_indicator(self, target: str) -> bool:
        return target in self.booleans or (self.has_threshold and target == self.targets[0].text)

    def scaled_to(self, values: Array) -> "Reader":
        """The same reader, in units that suit targets of this size."""
        exponents = np.array([_unit_exponent(target) for target in values.T])
        return replace(self, units=np.ldexp(1.0, exponents)) if exponents.any() else self

    def in_units(self, values: Array) -> Array:
        return values if self.units is None else values / self.units

    def batch(
        self,
        outputs: Outputs,
        rows: int,
        inputs: Mapping[str, Array],
        draws: tuple[Array, ...] = (),
        explain: Callable[[int], str] | None = None,
    ) -> Batch:
        """`explain(row)` describes what gave a row, if `inputs` do not."""
        values = np.empty((len(self.targets), rows))
        for row, target in zip(values, self.targets, strict=True):
            output = self._output(outputs, target, rows)
            row[:] = column(output, rows, self._role(target))
        variables = {}
        for variable in self.variables:
            if variable.base in inputs:
                variables[variable.text] = variable.pick(inputs[variable.base])
            elif variable.text in inputs:
                variables[variable.text] = inputs[variable.text]
            elif variable.base in outputs:
                variables[variable.text] = _widened(self._output(outputs, variable, rows))
        names = [*(target.text for target in self.targets), *variables]
        for name, array in zip(names, [*values, *variables.values()], strict=True):
            if not np.isfinite(array).all():
                raise _not_finite(name, array, inputs, explain)
        margin = None
        if self.has_threshold:
            margin = values[0] - self.above if self.below is None else self.below - values[0]
            values[0] = margin > 0
        scaled = self.in_units(values.T)
        return Batch(scaled, outputs=scaled, margin=margin, variables=variables, draws=draws)

    def _output(self, outputs: Outputs, reference: Reference, rows: int) -> Array:
        if reference.base in outputs:
            output = outputs[reference.base]
        elif list(outputs) == [UNNAMED] and len(self.targets) == 1:
            output = outputs[UNNAMED]
        else:
            raise ProblemError(f"The output {reference.base!r} is missing. Return it every time.")
        if is_one_number(output) and not all(map(is_one_number, outputs.values())):
            output = np.full(rows, output)  # beside outputs for each row, it holds for all of them
        return reference.pick(numbers(output, rows, self._role(reference)))

    @staticmethod
    def _role(reference: Reference) -> str:
        return (
            "The model's result" if reference.base == UNNAMED else f"The output {reference.text!r}"
        )


def _unit_exponent(values: Array) -> int:
    """The power of two to measure a target in; 0 unless its size is extreme."""
    exponents = np.frexp(values[values != 0])[1]
    if not len(exponents) or abs(largest := int(exponents.max()) - 1) < _EXTREME:
        return 0
    # Tiny values of unlike sizes may be the foot of a peak, whose top must not overflow either.
    is_alone = len(exponents) == 1 < len(values)
    is_foot = largest < 0 and (is_alone or largest - np.median(exponents) > _UNLIKE)
    return max(largest // 2, -_SAFE) if is_foot else largest


def _is_boolean(output: Any) -> bool:
    first = output[0] if isinstance(output, list) and output else output
    return isinstance(first, bool) or getattr(first, "dtype", None) == np.bool_


def _widened(array: Array) -> Array:
    """A copy, since the model may reuse its buffer, in a type that cannot overflow."""
    return array.astype(float if array.dtype.kind == "f" else np.int64)


def _not_finite(
    name: str, array: Array, inputs: Mapping[str, Array], explain: Callable[[int], str] | None
) -> ModelError:
    position = tuple(np.argwhere(~np.isfinite(array))[0])
    row = int(position[0])
    cause = explain(row) if explain else describe_inputs({k: v[row] for k, v in inputs.items()})
    what = "NaN" if np.isnan(array[position]) else "infinity"
    output = "" if name == UNNAMED else f" for {name!r}"
    return ModelError(
        f"The model returned {what}{output} at {cause}. "
        "Make it return a finite number there: dropping such rows would bias the mean."
    )
