"""Read what a model returns: check it, and pick out the targets and the auxiliaries."""

import itertools
import math
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ModelError, ProblemError
from varred_core.models.conversion import ABSENT, as_numbers, column, is_one_number, numbers
from varred_core.models.failures import Failed, NoSuccess, Runs, Substitute, reasons_for
from varred_core.models.integrand import Batch
from varred_core.models.labels import Labels, holds_counts
from varred_core.models.references import (
    UNNAMED,
    Reference,
    cell_named,
    labelled,
    require_few_targets,
)
from varred_core.models.runs import INPUT, OUTPUT, SEED, recorded
from varred_core.problems.failure_policy import STOP
from varred_core.problems.problem import Problem
from varred_core.problems.user_code import describe_inputs

__all__ = [
    "UNNAMED",
    "OutputParser",
    "Outputs",
    "Reference",
    "column",
    "named",
    "numbers",
    "stack_rows",
]

Outputs = Mapping[str, Any]
# Binary exponents: past which a target needs units; by which values differ in kind; up to which
# a value can be cubed.
_EXTREME, _UNLIKE, _SAFE = 100, 16, 332


def named(result: Any) -> Outputs:
    """A model's result as a mapping from names to outputs."""
    if _names_outputs(result) or hasattr(result, "columns"):  # the latter, a DataFrame
        return {str(name): output for name, output in result.items()}
    return {UNNAMED: result}


def stack_rows(results: Sequence[Any]) -> Outputs:
    """The results of single replications, as one output per name."""
    if not _names_outputs(results[0]):
        return {UNNAMED: results}
    rows = [result if isinstance(result, Mapping) else {} for result in results]
    names = dict.fromkeys(itertools.chain.from_iterable(rows))
    return {str(name): [row.get(name, ABSENT) for row in rows] for name in names}


def stack_attempts(results: Sequence[Any]) -> Outputs:
    """The same, where some may have `Failed`."""
    usual = next((result for result in results if not isinstance(result, Failed)), Failed(""))
    sound = [usual if isinstance(result, Failed) else result for result in results]
    runs = Runs({} if isinstance(usual, Failed) else stack_rows(sound))
    runs.reasons = [result.reason if isinstance(result, Failed) else "" for result in results]
    return runs


def _names_outputs(result: Any) -> bool:
    """Counts are one output, since their keys come and go."""
    return isinstance(result, Mapping) and not holds_counts(result)


@dataclass(frozen=True)
class OutputParser:
    """Turns a model's outputs into a batch."""

    targets: tuple[Reference, ...]
    variables: tuple[Reference, ...]
    above: float | None
    below: float | None
    booleans: frozenset[str]
    """The targets that the model returns as booleans."""
    units: Array | None = None
    """Powers of two that the targets are divided by, where their squares would overflow."""
    shapes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    """The shape of one row of each output that holds a target."""
    labels: Mapping[str, Labels] = field(default_factory=dict)
    """For each output that is read and that has labels, its cells."""
    substitute: Substitute | None = None
    """For a failed run; None if that is an error."""
    records: bool = False

    @classmethod
    def of(cls, problem: Problem, outputs: Outputs) -> "OutputParser":
        names = dict.fromkeys(name for auxiliary in problem.auxiliary for name in auxiliary.names)
        labels = _labels_of(
            outputs, problem.outputs_wanted(), [*names, *problem.counted_keys], problem.inputs or ()
        )
        cells = (cell for name, found in labels.items() for cell in labelled(name, found))
        by_label = {cell.text: cell for cell in cells}

        def resolve(text: str, known: Sequence[str]) -> Reference:
            to_suggest = [] if "[" in text else by_label
            return by_label.get(text) or Reference.resolve(text, [*known, *to_suggest])

        variables = tuple(resolve(name, [*(problem.inputs or ()), *outputs]) for name in names)
        # An element of a sole output, or of a labelled one, leaves the others as targets.
        taken = {ref.base for ref in variables if len(outputs) > 1 and ref.text not in by_label}
        texts = problem.outputs_wanted() or [name for name in outputs if name not in taken]
        require_few_targets(len(texts))
        chosen = [
            reference
            for text in texts
            for reference in [cell for cell in by_label.values() if cell.is_part_of(text)]
            or [resolve(text, list(outputs))]
        ]
        bases = dict.fromkeys(reference.base for reference in chosen)
        arrays = {
            base: as_numbers(_unlabelled(outputs[base], base, labels), _role(base))
            for base in bases
        }
        shapes = {base: array.shape[1:] for base, array in arrays.items()}
        targets = {
            element.text: element
            for whole in chosen
            for element in whole.elements(shapes[whole.base])
            if problem.target or not names.keys() & {element.text, element.base}
        }
        if not targets:
            raise ProblemError(
                "Every output is an auxiliary. Return a target, or name it in target=."
            )
        require_few_targets(len(targets))
        booleans = frozenset(
            text for text, ref in targets.items() if arrays[ref.base].dtype == bool
        )
        thresholds = problem.above, problem.below
        parser = cls(
            tuple(targets.values()), variables, *thresholds, booleans, None, shapes, labels
        )
        parser = replace(parser, records=problem.is_recorded)
        return parser if problem.on_failure == STOP else parser._past_failures(problem, arrays)

    def _past_failures(self, problem: Problem, arrays: Mapping[str, Array]) -> "OutputParser":
        """The first call must hold a success, to show what the outputs are like."""
        if hidden := [ref for ref in self.variables if ref.base not in (problem.inputs or ())]:
            raise ProblemError(
                f"A failed run has no value for the auxiliary {hidden[0].text!r}, so on_failure "
                "does not go with it. Remove it, or make it a declared input."
            )
        rows = max(np.atleast_1d(array).shape[0] for array in arrays.values())
        values = np.array(
            [np.resize(ref.pick(np.atleast_1d(arrays[ref.base])), rows) for ref in self.targets],
            float,
        )
        if not (sound := np.isfinite(values).all(axis=0)).any():
            raise NoSuccess("The model returned NaN or infinity in all its first runs.")
        usual = values[:, sound.argmax()]
        return replace(self, substitute=Substitute.under(problem.on_failure, self.targets, usual))

    @property
    def has_threshold(self) -> bool:
        return self.above is not None or self.below is not None

    def counted_keys(self) -> list[str]:
        """The names of all the keys that its counts have had in this process."""
        return [
            reference.text
            for base, labels in self.labels.items()
            for reference in labelled(base, labels.with_keys(labels.unlisted))
            if labels.counts
        ]

    def is_indicator(self, target: str) -> bool:
        return target in self.booleans or (self.has_threshold and target == self.targets[0].text)

    def scaled_to(self, values: Array) -> "OutputParser":
        """The same parser, in units that suit targets of this size."""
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
        values, failures = self._targets_in(outputs, rows), None
        if self.substitute is not None:
            failures = reasons_for(outputs, values)[:, None]
            values[:, failures[:, 0] != b""] = self.substitute.values[:, None]
        variables = {}
        for variable in self.variables:
            if variable.base in inputs:
                variables[variable.text] = variable.pick(inputs[variable.base])
            elif variable.text in inputs:
                variables[variable.text] = inputs[variable.text]
            elif variable.base in outputs:
                output = self._output(outputs, variable.base, rows)
                variables[variable.text] = _widened(variable.pick(output))
        if not all(np.isfinite(array).all() for array in (values, *variables.values())):
            texts = [target.text for target in self.targets]
            raise _not_finite(dict(zip(texts, values, strict=True)) | variables, inputs, explain)
        margin, record = None, self._record(outputs, values, inputs) if self.records else {}
        if self.has_threshold:
            margin = values[0] - self.above if self.below is None else self.below - values[0]
            if failures is not None and self.substitute and self.substitute.is_omitted:
                margin = np.where(failures[:, 0] != b"", -np.abs(margin), margin)
            values[0] = margin > 0
        scaled = self.in_units(values.T)
        return Batch(
            scaled,
            outputs=scaled,
            margin=margin,
            variables=variables,
            draws=draws,
            failures=failures,
            record=record,
        )

    def _record(
        self, outputs: Outputs, values: Array, inputs: Mapping[str, Array]
    ) -> dict[str, Array]:
        seeds = (
            {SEED: np.array(outputs.seeds)} if isinstance(outputs, Runs) and outputs.seeds else {}
        )
        own = {ref.text: row.copy() for ref, row in zip(self.targets, values, strict=True)}
        return recorded(SEED, seeds) | recorded(INPUT, inputs) | recorded(OUTPUT, own)

    def _targets_in(self, outputs: Outputs, rows: int) -> Array:
        """(t, rows). They are left unset if every run failed."""
        values = np.empty((len(self.targets), rows))
        all_failed = isinstance(outputs, Runs) and not outputs
        for base, (places, columns) in () if all_failed else self._columns.items():
            array = self._output(outputs, base, rows)
            if array.size != rows * math.prod(shape := self.shapes[base]):
                raise ProblemError(
                    f"{_role(base)} has shape {array.shape[1:]} in a replication; expected "
                    f"{shape}, as at first. Return the same shape every time."
                )
            values[places] = array.reshape(rows, -1).T[columns]
        return values

    @cached_property
    def _columns(self) -> dict[str, tuple[Array | slice, Array | slice]]:
        """For each output, the places of its targets among all, and among its own elements."""
        flat = {
            base: np.arange(math.prod(shape)).reshape(1, *shape)
            for base, shape in self.shapes.items()
        }
        found: dict[str, list[tuple[int, int]]] = {}
        for place, target in enumerate(self.targets):
            found.setdefault(target.base, []).append((place, target.pick(flat[target.base]).item()))
        columns = {base: np.array(pairs).T for base, pairs in found.items()}
        return {base: (_compact(ours), _compact(own)) for base, (ours, own) in columns.items()}

    def _output(self, outputs: Outputs, base: str, rows: int) -> Array:
        if base in outputs:
            output = outputs[base]
        elif list(outputs) == [UNNAMED] and len(self._columns) == 1:
            output = outputs[UNNAMED]
        else:
            raise ProblemError(f"The output {base!r} is missing. Return it every time.")
        output = _unlabelled(output, base, self.labels)
        if is_one_number(output) and not all(map(is_one_number, outputs.values())):
            output = np.full(rows, output)  # beside outputs for each row, it holds for all of them
        return numbers(output, rows, _role(base))


def _labels_of(
    outputs: Outputs, wanted: Sequence[str], others: Sequence[str], inputs: Container[str]
) -> dict[str, Labels]:
    """A key of counts that the problem names gets a column, though it may not have come yet."""
    texts, found = [*wanted, *(name for name in others if name not in inputs)], {}
    for base, output in outputs.items():
        is_read = not wanted or base == UNNAMED or any(text.startswith(base) for text in texts)
        if is_read and (labels := Labels.of(output, _role(base))) is not None:
            keys = (cell_named(text, base, labels) for text in texts)
            found[base] = labels.with_keys(filter(None, keys)) if labels.counts else labels
    return found


def _unlabelled(output: Any, base: str, labels: Mapping[str, Labels]) -> Any:
    return labels[base].columns(output, _role(base)) if base in labels else output


def _role(base: str) -> str:
    return "The model's result" if base == UNNAMED else f"The output {base!r}"


def _compact(indices: Array) -> Array | slice:
    """A slice where one will do, since that copies nothing."""
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


def _unit_exponent(values: Array) -> int:
    """The power of two to measure a target in; 0 unless its size is extreme."""
    exponents = np.frexp(values[values != 0])[1]
    if not len(exponents) or abs(largest := int(exponents.max()) - 1) < _EXTREME:
        return 0
    # Tiny values of unlike sizes may be the foot of a peak, whose top must not overflow either.
    is_alone = len(exponents) == 1 < len(values)
    is_foot = largest < 0 and (is_alone or largest - np.median(exponents) > _UNLIKE)
    return max(largest // 2, -_SAFE) if is_foot else largest


def _widened(array: Array) -> Array:
    """A copy, since the model may reuse its buffer, in a type that cannot overflow."""
    return array.astype(float if array.dtype.kind == "f" else np.int64)


def _not_finite(
    arrays: Mapping[str, Array], inputs: Mapping[str, Array], explain: Callable[[int], str] | None
) -> ModelError:
    name, array = next(pair for pair in arrays.items() if not np.isfinite(pair[1]).all())
    position = tuple(np.argwhere(~np.isfinite(array))[0])
    row = int(position[0])
    cause = explain(row) if explain else describe_inputs({k: v[row] for k, v in inputs.items()})
    what = "NaN" if np.isnan(array[position]) else "infinity"
    output = "" if name == UNNAMED else f" for {name!r}"
    return ModelError(
        f"The model returned {what}{output} at {cause}. "
        "Make it return a finite number there: dropping such rows would bias the mean."
    )
