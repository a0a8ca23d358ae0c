"""The systems behind each derivative, and the step between them.

A trial step shows how the output moves. If it moves smoothly, the step is the longest whose bias
does not show, since a longer one meets more rare jumps. If it jumps, the variance of a difference
quotient grows as 1 / h and its bias as h^2, so the best step falls as rows^(-1/5). Glasserman
(2004).
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ModelError, ProblemError
from varred_core.estimands.slopes import STENCIL
from varred_core.evaluation.evaluator import Evaluator
from varred_core.models.systems import Systems
from varred_core.probing.first_calls import probe_model
from varred_core.probing.pairing import target_order
from varred_core.probing.probed import Model, ProbedModel
from varred_core.probing.survey import FIRST_ROWS, Survey
from varred_core.problems.parameters import value_to_move

_LARGEST = 0.05  # of the parameter's value: twice that is seldom out of a model's range
_TRIAL_STENCIL = 1, -1, 1 / 4, -1 / 4
_TRIALS, _NOISY_TRIALS, _SHRINKING = 8, 3, 16
_SURELY, _BENT = 3.0, 1 / 4  # standard errors; and as a share of the quotient
_TRIAL_ROWS, _TRIAL_SHARE = {True: 1024, False: 128}, 1 / 24  # by whether it is vectorized; of n
_TRACED_RUNS = 3

_JUMPS = 1.5
"""A quarter of the step multiplies a quotient's variance by 4 at a jump, and by 1 without one."""
_LEAST_STEP = 1 / 50  # of the trial's: a bias of a millionth or so
_ROUNDING = 1e-12  # of the output
_JUMP_STEP = 3.0
"""Times rows^(-1/5), and the step at which a difference would vary as much as the output. It about
minimizes the width for a threshold on a normal input, between independent rows and a net."""
_USUAL_ROWS = 1e5


@dataclass(frozen=True)
class Stencils:
    systems: Systems
    """The model as it is, if that is wanted; and then each parameter's stencil."""
    steps: dict[str, float]
    firsts: dict[str, int]
    """The place of each parameter's first system."""


def stencils_of(
    probed: ProbedModel, outputs: dict[str, list[int]], evaluator: Evaluator, *, centred: bool
) -> Stencils:
    """`outputs` has, for each parameter, the places of those that are differentiated by it."""
    steps = {name: _step(probed, name, places, evaluator) for name, places in outputs.items()}
    models, firsts = _moved(probed, "", [0.0] * centred, evaluator), {}
    for name, step in steps.items():
        firsts[name] = len(models)
        models += _moved(probed, name, [step * each for each in STENCIL], evaluator)
    return Stencils(_together(probed, models), steps, firsts)


def _step(probed: ProbedModel, name: str, places: list[int], evaluator: Evaluator) -> float:
    largest = _LARGEST * (
        abs(value_to_move(probed.problem.model, probed.problem.inputs, name)) or 1
    )
    affordable = evaluator.budget.left() * _TRIAL_SHARE / len(_TRIAL_STENCIL)
    rows = min(_TRIAL_ROWS[probed.vectorized], affordable)
    trials, failed = [largest / _SHRINKING**number for number in range(_TRIALS)], 0
    for trial in trials if rows >= FIRST_ROWS else ():
        with suppress(ModelError):  # the step may have left the parameter's range
            models = _moved(probed, name, [trial * each for each in _TRIAL_STENCIL], evaluator)
            survey = Survey(_together(probed, models), evaluator)
            if not survey.grow(rows):
                return trial if trial < largest and not failed else largest / 2
            values = survey.batch.values.reshape(len(survey), len(models), -1)
            outputs = [_Trial.of(values[:, :, at].T) for at in places]
            if any(output.is_bent for output in outputs):
                continue
            if not any(output.is_noise for output in outputs):
                expected = _rows_expected(evaluator)
                return float(trial * min(1.0, *(each.best_step(expected) for each in outputs)))
        if (failed := failed + 1) == _NOISY_TRIALS:
            break
    return largest / 2  # too few rows to tell, or noise that no step lessens


@dataclass(frozen=True)
class _Trial:
    """One output's differences over the trial's step, and over a quarter of it, scaled alike."""

    wide: Array
    narrow: Array
    variance: float
    """Of the output itself."""

    @classmethod
    def of(cls, values: Array) -> "_Trial":
        up, down, near_up, near_down = values / (np.abs(values).max() or 1.0)
        return cls(up - down, (near_up - near_down) / _TRIAL_STENCIL[2], max(up.var(), down.var()))

    @property
    def bias(self) -> float:
        return float(abs(np.mean(self.wide - self.narrow)))

    @property
    def is_bent(self) -> bool:
        """Whether the mean is far from straight over the step, as where a chance goes to 0 or 1."""
        error = np.std(self.wide - self.narrow) / math.sqrt(len(self.wide))
        size = max(abs(self.narrow.mean()), abs(self.wide.mean()))
        return bool(self.bias > max(_SURELY * error, _BENT * size, _ROUNDING))

    @property
    def is_noise(self) -> bool:
        return bool(self.wide.var() > self.variance + _ROUNDING**2)

    def best_step(self, rows: float) -> float:
        """As a multiple of the trial's, for a run of so many rows."""
        wide, narrow = self.wide, self.narrow
        is_rare = np.count_nonzero(narrow) < np.count_nonzero(wide) / 2
        is_too_steep = np.abs(wide - narrow).max() > 2 * np.abs(narrow).max()  # for any kink
        if is_rare or is_too_steep or narrow.var() > _JUMPS * wide.var() + np.finfo(float).eps:
            return float(_JUMP_STEP * self.variance / wide.var() * rows**-0.2)
        least_error = wide.std() / rows + _ROUNDING  # that any design leaves
        return max(math.sqrt(least_error / (self.bias + _ROUNDING)), _LEAST_STEP)


def _rows_expected(evaluator: Evaluator) -> float:
    """Those that `n` allows, or that `rtol` takes when the error falls as rows^(-2/5)."""
    goal = evaluator.budget.goal
    limits = [(goal.n or math.inf) / len(STENCIL), goal.rtol**-2.5 if goal.rtol else math.inf]
    return min(limits) if math.isfinite(min(limits)) else _USUAL_ROWS


def _moved(
    probed: ProbedModel, name: str, shifts: Sequence[float], evaluator: Evaluator
) -> list[Model]:
    """Each is traced by itself, since a parameter of a law may be what tells its source apart."""
    problem, models = probed.problem, []
    for shift in shifts:
        moved = {name: value_to_move(problem.model, problem.inputs, name) + shift} if name else {}
        try:
            traced = probe_model(
                problem.with_parameters(moved), evaluator, runs=_TRACED_RUNS, is_known=True
            )
        except (ModelError, ProblemError) as error:
            where = "".join(f"{key}={value:.6g}" for key, value in moved.items())
            raise ModelError(f"A derivative runs the model at {where}. {error}") from None
        models.append(traced.model)
    return models


def _together(probed: ProbedModel, models: list[Model]) -> Systems:
    return Systems(models, [target_order(probed.model, model) for model in models])
