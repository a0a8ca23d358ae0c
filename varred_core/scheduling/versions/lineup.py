"""Make each cheaper version an integrand, and find what it costs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from varred_core.errors import ModelError, ProblemError
from varred_core.evaluation.price import SECOND
from varred_core.models.failures import NOT_FINITE, NoSuccess, VersionError
from varred_core.models.integrand import Integrand
from varred_core.probing.facts import Facts
from varred_core.probing.first_calls import probe_model
from varred_core.probing.pairing import target_order
from varred_core.probing.probed import ProbedModel
from varred_core.problems.failure_policy import OMIT, STOP
from varred_core.problems.versions import Version
from varred_core.scheduling.versions.accounts import Account, Ledger
from varred_core.scheduling.versions.own_output import OwnOutput

FULL_MODEL = "the full model"
LEAST_ROWS = 8  # of a pilot
NO_ROOM = "the budget is too small for a pilot"

_TRACED_RUNS = 2
_PROBE_SHARE = 1 / 50
_LEAST_PROBE = 64
"""A probe may take a quarter of these runs. It needs batches of two sizes to give a vectorized
version's draws coordinates, and some more tries if the first ones fail."""
_MOST_TIMED = 256
_MISCOUNTED = 2.0
"""The clock overrules the count of a version's draws from this factor on, in whole doublings."""
_CHEAPEST = 2.0**-14
_SAMPLE_COSTS = 2.0**-10, 1 / 8
"""The range of a `sample`'s counted cost. Below it, more rows gain next to nothing, and the clock
need not be asked. The user has said that it is cheap, so only the clock can put it above."""
_TOO_DEAR = "it was timed at over half the full model's cost"
_NEVER_FINITE = f"it gave {NOT_FINITE} in all its first runs"


@dataclass(frozen=True)
class Rung:
    number: int
    """0 for the full model, and then in the user's order."""
    name: str
    model: Integrand
    order: list[int]
    """The places of the full model's targets among its own."""
    stride: int = 1
    """How its draws are made of a finer version's, if it takes fewer."""
    dropped: str | None = None
    is_timed: bool = False


def rungs_of(facts: Facts, ledger: Ledger, own: OwnOutput | None) -> list[Rung]:
    """The full model, and then its versions from the dearest down."""
    full = facts.systems[0].probed
    top = Rung(0, FULL_MODEL, full.model, target_order(full.model, full.model))
    if own is not None:
        return [top, _own_rung(own, top, facts, ledger)]
    rungs = [
        _rung(number, version, facts, ledger)
        for number, version in enumerate(full.problem.cheaper, 1)
    ]
    return [top, *sorted(rungs, key=lambda rung: -ledger.costs[rung.number])]


def _own_rung(own: OwnOutput, top: Rung, facts: Facts, ledger: Ledger) -> Rung:
    """Its draws are no evaluations, and so are weighed against the price of one, as a fit is."""
    account, price = Account(ledger, (1,), "version 1"), ledger.evaluator.price.each
    ledger.included.add(1)
    ledger.costs[1] = counted = float(np.clip(own.cost / price, *_SAMPLE_COSTS))
    if ledger.left() < LEAST_ROWS:
        return Rung(1, own.variable.label, own, top.order, dropped=NO_ROOM)
    account.allow(math.inf)
    for _ in range(account.evaluator.budget.grant(_TRACED_RUNS)):  # a first call sets no pace
        account.evaluator.sample(own, 1)
    rows = account.evaluator.budget.grant(min(len(facts.survey), _MOST_TIMED), _PROBE_SHARE)
    pace = max(ledger.evaluator.budget.pace, price / SECOND)
    ledger.costs[1] = cost = _measured(counted, own, rows, account, pace, least=_SAMPLE_COSTS[0])
    ledger.settle()
    dropped = _TOO_DEAR if cost == 1 else None
    return Rung(1, own.variable.label, own, top.order, dropped=dropped, is_timed=cost != counted)


def _rung(number: int, version: Version, facts: Facts, ledger: Ledger) -> Rung:
    full, account = facts.systems[0].probed, Account(ledger, (number,), f"version {number}")
    if version.cost is not None:
        ledger.costs[number] = version.cost
    if ledger.left() < LEAST_ROWS:
        ledger.costs[number] = account.cost
        return Rung(number, version.name, full.model, [], dropped=NO_ROOM)
    problem = full.problem.as_version(version)
    if problem.on_failure == STOP:
        # An early success then stands in for a failed run, and the sum is exact whatever does.
        problem.on_failure = OMIT
    try:
        account.allow(max(_PROBE_SHARE * ledger.left() / account.cost, _LEAST_PROBE))
        is_known = version.model is None
        probed = probe_model(problem, account.evaluator, runs=_TRACED_RUNS, is_known=is_known)
        if account.evaluator.budget.may_rerun:
            ledger.rerunnable.add(number)
        order = _order(full, probed)
        counted = min(probed.model.cost / full.model.cost, 1)
        # As many at once as the full model was timed on, so that overheads compare.
        rows = min(len(facts.survey), _MOST_TIMED) if probed.vectorized else 1
        ledger.costs[number] = version.cost or _measured(
            counted, probed.model, rows, account, ledger.evaluator.budget.pace, least=_CHEAPEST
        )
    except NoSuccess:
        ledger.costs[number] = account.cost
        ledger.settle()
        return Rung(number, version.name, full.model, [], dropped=_NEVER_FINITE)
    except (ModelError, ProblemError) as error:
        kind = VersionError if isinstance(error, ModelError) else ProblemError
        raise kind(f"In the cheaper version {version.name}: {error}") from None
    ledger.settle()
    if (units := full.model.parser.units) is not None:
        probed.model.parser = replace(probed.model.parser, units=units[np.argsort(order)])
    is_timed = ledger.costs[number] not in (version.cost, counted)
    return Rung(
        number,
        version.name,
        probed.model,
        order,
        dropped=_fault(probed, ledger.costs[number]),
        is_timed=is_timed,
    )


def _order(full: ProbedModel, version: ProbedModel) -> list[int]:
    try:
        return target_order(full.model, version.model)
    except ProblemError:
        names = ", ".join(target.text for target in full.model.parser.targets)
        raise ProblemError(f"It must return the model's targets, and no others: {names}.") from None


def _measured(
    counted: float, model: Integrand, rows: int, account: Account, pace: float, least: float
) -> float:
    """Its cost, as a share of what takes `pace` seconds."""
    ours = account.evaluator
    if ours.budget.left() >= rows > 0:
        ours.sample(model, rows)

    def doublings() -> int:
        error = math.log2(max(ours.budget.pace / pace, least) / counted)
        return round(error) if math.log2(_MISCOUNTED) <= abs(error) < math.inf else 0

    return min(max(counted * 2.0 ** ours.budget.clock.settle(0, doublings), least), 1.0)


def _fault(probed: ProbedModel, cost: float) -> str | None:
    if probed.interaction:
        return "its rows depend on the others of their batch"
    return f"{_TOO_DEAR}; state its cost if it is less" if cost == 1 else None
