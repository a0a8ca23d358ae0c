"""Find the keys of a model's counts, which no single replication need show in full."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from varred_core.evaluation.evaluator import Evaluator
from varred_core.models.labels import NO_KEY
from varred_core.probing.calling.simulations import Tracer
from varred_core.probing.probed import Finding, ProbedModel, probe_allowance
from varred_core.problems.problem import Problem

_MOST_ROWS, _SHARE = 256, 1 / 12  # the latter of `n`; 256 rows show a key that one in fifty has


def keys_counted_by(probed: ProbedModel, evaluator: Evaluator) -> list[str]:
    """The names of those that some more replications show."""
    if _reads_all_keys(probed) and (rows := probe_allowance(evaluator, _MOST_ROWS, _SHARE)):
        Tracer(evaluator).charged(rows, partial(probed.model.sample, rows, evaluator.rng("keys")))
    return [key for key in probed.model.parser.counted_keys() if NO_KEY not in key]


def with_keys(
    probed: ProbedModel, keys: tuple[str, ...], probe: Callable[[Problem], ProbedModel]
) -> ProbedModel:
    """The same, probed again if it lacks a target for any of these keys."""
    if not _reads_all_keys(probed):
        return probed
    if not {target.text for target in probed.model.parser.targets}.issuperset(keys):
        problem = copy.copy(probed.problem)
        problem.counted_keys = keys
        probed = probe(problem)
    message = (
        "Counts have a target for each key that the first replications showed. A rarer key may "
        "have been missed: to estimate its count, name it in target=."
    )
    return replace(probed, findings=(*probed.findings, Finding("reading-taken", message)))


def _reads_all_keys(probed: ProbedModel) -> bool:
    """Whether any counts are wanted as a whole, and not by the names of their keys."""
    parser, named = probed.model.parser, probed.problem.outputs_wanted()
    bases = {target.base for target in parser.targets if target.text not in named}
    return any(parser.labels[base].counts for base in bases & parser.labels.keys())
