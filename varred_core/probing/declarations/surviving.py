"""Turn what the user declared into variables, less what the model contradicts."""

from dataclasses import replace

from varred_core.errors import Refuted
from varred_core.evaluation.evaluator import Evaluator
from varred_core.probing.declarations.audit import Audit
from varred_core.probing.declarations.variables import Resolver
from varred_core.probing.facts import Facts
from varred_core.probing.pairing import paired_variables, target_order


def with_declarations(facts: Facts, evaluator: Evaluator) -> Facts:
    refuted: list[Refuted] = []
    surviving = []
    for system in facts.systems:
        probed, survey = system.probed, system.survey
        resolver = Resolver(probed.problem, probed.model, survey.batch, evaluator, refuted.append)
        audit = Audit(survey, evaluator, 1 / len(facts.systems))
        variables, contradicted = audit.surviving(list(resolver.variables()))
        surviving.append(variables)
        refuted += contradicted
    if facts.is_comparison:
        order = target_order(facts.systems[0].probed.model, facts.systems[1].probed.model)
        variables = list(paired_variables(surviving[0], surviving[1], facts.integrand, order))
    return replace(facts, variables=tuple(variables), refuted=tuple(refuted))
