"""Walk the classic decision tree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from varred_core.probing.monotonicity import Monotonicity
from varred_core.reporting.report import Step, Walk
from varred_core.reporting.tree import BRANCHES, ROOT
from varred_core.sampling.variables import Variable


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


def walk(
    variables: Sequence[Variable],
    monotonicity: Callable[[], Monotonicity],
    refuted: Sequence[str] = (),
) -> Walk:
    """A question is answered yes if any auxiliary allows it, and the walk goes on with those."""
    path, node = [], ROOT
    while node in BRANCHES:
        if node == "monotone":
            probed = monotonicity()
            answer, reason = probed.answer, probed.reason
        else:
            question = _ABOUT_AUXILIARIES[node]
            allowing = [variable for variable in variables if question.allows(variable)]
            answer, variables = bool(allowing), allowing or variables
            labels = [variable.label for variable in variables]
            listed = ", ".join(labels[:4]) + (
                f" and {len(labels) - 4} more" if len(labels) > 4 else ""
            )
            reason = (question.if_yes if answer else question.if_no).format(listed)
            if not answer and any(f"{node} of {label}" in refuted for label in labels):
                reason = f"declared for {listed}, but refuted"
        path.append(Step(question=node, answer=answer, reason=reason))
        node = BRANCHES[node][not answer]
    return Walk(path=path, pick=node)
