"""Open a model with declared inputs, and find what else it draws."""

import copy
from dataclasses import replace

from varred_core.arrays import Array
from varred_core.capture.clues import twins_among
from varred_core.capture.rerouting import Rerouting
from varred_core.capture.seeds import Seeds
from varred_core.errors import ModelError, ProblemError
from varred_core.models.declared import DeclaredModel, DeclaredSimulation, Watched
from varred_core.probing.calling.declared import probe_declared, probe_row_by_row
from varred_core.probing.calling.simulations import Tracer, findings_of
from varred_core.probing.probed import ProbedModel
from varred_core.problems.forms import form_with_inputs
from varred_core.problems.problem import Problem
from varred_core.problems.programs.program import program_in

_LEAST_ROOM = 6  # evaluations, without which the model's own draws are only seeded


def probe_with_own_draws(problem: Problem, tracer: Tracer, seeds: Seeds) -> ProbedModel:
    evaluator, rerouting = tracer.evaluator, Rerouting(problem.model)
    seeds = replace(seeds, twins=twins_among(rerouting.older))
    form = form_with_inputs(problem.model, problem.inputs or ())
    watched = copy.copy(problem)
    watched.model = watcher = Watched(
        rerouting, form, seeds, evaluator.rng("own draws"), tracer.after_each
    )
    is_outside = program_in(problem.model) is not None
    probed = (probe_row_by_row if is_outside else probe_declared)(watched, evaluator)
    first = probed.model
    assert isinstance(first, DeclaredModel)
    inputs, rng = first.inputs, evaluator.rng("own inputs")
    simulation = DeclaredSimulation.of(rerouting, form, seeds, inputs, first.calling)
    simulation = replace(simulation, goes_on=first.parser.substitute is not None)

    def given(rows: int) -> list[Array]:
        return list(inputs.place(inputs.sample(rng, rows)).values())

    own_draws = simulation if rerouting.may_draw or watcher.has_drawn else None
    if is_outside:  # its draws cannot be seen
        own_draws = simulation if form.takes_a_seed else None
    elif watcher.has_drawn and evaluator.budget.grant_pilot(_LEAST_ROOM) == _LEAST_ROOM:
        try:
            trace = replace(tracer, given=given).trace(simulation)
        except (ModelError, ProblemError):
            if probed.interaction is None:  # otherwise the batches may just be too small for it
                raise
        else:
            own_draws = trace.finished(for_rare_event=first.parser.has_threshold)
            shared = trace.shared_site() if simulation.vectorized else None
            probed = replace(
                probed,
                findings=(*probed.findings, *findings_of(trace)),
                interaction=probed.interaction
                or (shared and f"the draw at {shared} serves several rows"),
                replayed=False,
            )
    model = DeclaredModel(problem.model, inputs, first.parser, first.calling, own_draws)
    evaluator.budget.may_rerun |= model.may_rerun
    return replace(probed, problem=problem, model=model)
