"""The same rows, run in this process and again where the work will be done."""

from dataclasses import dataclass
from functools import partial

from varred_core.errors import ProblemError
from varred_core.evaluation.evaluator import Evaluator, Seed
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch, Integrand
from varred_core.probing.agreement import same_rows

# Noise that varred cannot seed may take few values. It looks like a steady difference between two
# processes with a chance of at most 1/4 in each round.
_ROUNDS_TO_REFUSE = 8


@dataclass(frozen=True)
class Baseline:
    """Some early rows, with all that it takes to run them again."""

    model: Integrand
    points: Points
    seed: Seed
    batch: Batch

    @property
    def evaluations(self) -> int:
        return len(self.points) * self.model.evaluations

    def run_again(self, evaluator: Evaluator, *, here: bool = False) -> Batch:
        return evaluator.in_one_call(self.model, self.points, self.seed, on_workers=not here)


def run_twice(
    model: Integrand, points: Points, seed: Seed, evaluator: Evaluator, *, on_workers: bool = True
) -> tuple[Batch, Batch]:
    """Two runs on the same draws. If they differ, the model cannot repeat itself.

    The second run is a worker's, so checking that the workers have the caller's model costs no
    evaluation that a run without workers would not make.
    """
    run = partial(evaluator.in_one_call, model, points, seed)
    first, second = run(), run(on_workers=on_workers)
    evaluations = len(points) * model.evaluations
    rounds = min(_ROUNDS_TO_REFUSE, evaluator.budget.left() // (2 * evaluations))
    if evaluator.workers.is_local or not on_workers or same_rows(first, second) or not rounds:
        return first, second
    for _ in range(rounds):
        for elsewhere, earlier in ((False, first), (True, second)):
            if not same_rows(earlier, again := run(on_workers=elsewhere)):
                return earlier, again
    raise ProblemError(_another_model(first, second))


def _another_model(here: Batch, there: Batch) -> str:
    ours, theirs = (b.values if b.margin is None else b.margin for b in (here, there))
    worst = abs(ours - theirs).argmax()
    return (
        f"The workers do not run the model that this process has: the same draws gave "
        f"{ours.flat[worst]:.9g} here and {theirs.flat[worst]:.9g} on a worker. The model reads "
        "something that does not travel, such as a cache filled earlier, a setting changed in an "
        "installed package, or a file. Pass that value to the model, or run with one worker."
    )
