"""Say when calling a model row by row is a guess: it also makes one result of many rows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ProblemError
from varred_core.models.conversion import as_numbers
from varred_core.models.declared import Calling, DeclaredModel
from varred_core.probing.calling.attempts import Call, Caller, Rows, count_of, row_of
from varred_core.probing.probed import Finding, ProbedModel, probe_allowance

_ROW_BY_ROW = "Given several rows, the model returns one result, so it was called one row at a time"
FOR_A_STATISTIC = (
    "For a quantile or a spread of the rows, return the quantity itself, and give "
    "target=Quantile('value', 0.95) or target=Std('value')."
)


def with_reading_stated(caller: Caller, rows: Rows, many: Call, single: Call) -> ProbedModel:
    """The model as `single` called it, where `many` is what came of a batch."""
    probed = single.probed
    assert probed is not None
    assert isinstance(probed.model, DeclaredModel)
    calling, shapes = probed.model.calling, probed.model.parser.shapes
    summaries = _summaries(many, shapes)

    def gives_the_same(call: Call) -> bool:
        return all(np.array_equal([got], call.outputs.get(k, ())) for k, got in summaries.items())

    if not summaries:
        return probed
    # Indicators may agree by chance, but other outputs that always do are constants.
    may_be_constant = not probed.model.parser.booleans and gives_the_same(single)
    second = row_of(rows, 1)
    if may_be_constant and caller.can_spare(1) and gives_the_same(caller.call(second, calling)):
        return probed
    has_elements = any(law.shape for law in caller.inputs.laws.values())
    if has_elements and calling is Calling.SCALAR and not _is_across_rows(caller, rows, summaries):
        finding = Finding("called-row-by-row", f"{_ROW_BY_ROW}. {FOR_A_STATISTIC}")
    else:
        message = f"{_ROW_BY_ROW}, and the estimate is the mean of those calls. {FOR_A_STATISTIC}"
        finding = Finding("rows-interact", message)
    return replace(probed, findings=(finding,))


def _summaries(call: Call, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    """The outputs of a batch that have the shape of a single row's."""
    try:
        arrays = {k: as_numbers(call.outputs[k], k) for k in shapes if k in call.outputs}
    except ProblemError:
        return {}
    return {name: array for name, array in arrays.items() if array.shape == shapes[name]}


def _is_across_rows(caller: Caller, rows: Rows, summaries: Mapping[str, Array]) -> bool:
    """Tell np.quantile(x @ w, 0.95), a statistic of the rows, from (w * x).sum(), of one row.

    The first changes when rows trade some of their elements, but not when they change places.
    """
    count = count_of(rows)
    if probe_allowance(caller.evaluator, count) < count:
        return False

    def changes(others: Rows) -> bool:
        shapes = {name: array.shape for name, array in summaries.items()}
        after = _summaries(caller.call(others, Calling.BATCH), shapes)
        return not all(np.allclose(after.get(k, np.nan), v, atol=0) for k, v in summaries.items())

    backwards = {name: values[::-1] for name, values in rows.items()}
    traded = {name: values.copy() for name, values in rows.items()}
    for name, values in traded.items():
        values.reshape(count, -1)[:, 1::2] = backwards[name].reshape(count, -1)[:, 1::2]
    return changes(traded) and not changes(backwards)
