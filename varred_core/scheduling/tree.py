"""The classic decision tree. Its leaves are the only techniques that the core knows by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NotRequired, TypedDict

from varred_core.models.variables import Variable, declaration_name
from varred_core.probing.facts import Facts, Monotonicity

ROOT = "auxiliary"
BRANCHES = {
    # question: (if yes, if no)
    "auxiliary": ("distribution", "monotone"),
    "distribution": ("sample_given", "conditional_mean"),
    "sample_given": ("stratification", "post-stratification"),
    "conditional_mean": ("conditioning", "mean"),
    "mean": ("control-variates", "monotone"),
    "monotone": ("antithetic", "plain"),
}
_MOST_LISTED = 4
_UNPROBED = Monotonicity(None, "the run ended before it was probed")


class Step(TypedDict):
    question: str
    answer: bool
    reason: str
    unknown: NotRequired[bool]
    """Only where the question was left open. The walk then goes on as after a no."""


class Walk(TypedDict):
    path: list[Step]
    pick: str


@dataclass(frozen=True)
class _Question:
    allows: Callable[[Variable], object]
    if_yes: str
    if_no: str


_ABOUT_AUXILIARIES = {
    "auxiliary": _Question(lambda y: True, "declared: {}", "none is declared"),
    "distribution": _Question(lambda y: y.laws, "known for {}", "not known for {}"),
    "sample_given": _Question(
        lambda y: y.given, "the model can be sampled given {}", "no way to sample given {}"
    ),
    "conditional_mean": _Question(
        lambda y: y.conditional_mean, "known given {}", "not known for every target, given {}"
    ),
    "mean": _Question(lambda y: y.mean is not None, "known for {}", "not known for {}"),
}


def walk(facts: Facts) -> Walk:
    """A question is answered yes if any auxiliary allows it, and the walk goes on with those."""
    path, node, variables = [], ROOT, list(facts.variables)
    while node in BRANCHES:
        if node == "monotone":
            probed = facts.monotonicity or _UNPROBED
            answer, reason = probed.answer, probed.reason
        else:
            question = _ABOUT_AUXILIARIES[node]
            allowing = [variable for variable in variables if question.allows(variable)]
            answer, variables = bool(allowing), allowing or variables
            labels = [variable.label for variable in variables]
            reason = (question.if_yes if answer else question.if_no).format(_listed(labels))
            declared = {declaration_name(node, label) for label in labels}
            if not answer and declared & set(facts.refuted_declarations):
                reason = f"declared for {_listed(labels)}, but refuted"
        path.append(Step(question=node, answer=bool(answer), reason=reason))
        if answer is None:
            path[-1]["unknown"] = True
        node = BRANCHES[node][not answer]
    return Walk(path=path, pick=node)


def asks_for_monotonicity(facts: Facts) -> bool:
    return walk(facts)["path"][-1]["question"] == "monotone"


def _listed(labels: list[str]) -> str:
    more = len(labels) - _MOST_LISTED
    return ", ".join(labels[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
