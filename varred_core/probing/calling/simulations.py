"""The first few runs of a simulation: how it is called, what it draws, and what it returns."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from varred_core.arrays import Array
from varred_core.capture.seeds import Seeds
from varred_core.errors import ModelError, ProblemError
from varred_core.evaluation.evaluator import Evaluator
from varred_core.models.failures import Runs
from varred_core.models.integrand import Batch
from varred_core.models.outputs import OutputParser
from varred_core.models.simulated import SimulatedModel
from varred_core.models.simulation import Simulation
from varred_core.models.tracing import Trace
from varred_core.probing.probed import Finding, ProbedModel, probe_allowance
from varred_core.problems.failure_policy import STOP
from varred_core.problems.forms import SEED_BITS, Argument, forms_of, guess_in, is_vectorized
from varred_core.problems.problem import Problem

Result = TypeVar("Result")

MOST_RUNS = 32  # they show a branch that one replication in ten takes
_FEWEST_RUNS = 2  # to see a seed vary
_SOME_RUNS = 6  # for a slow model whose number of draws may vary
_ENOUGH_DRAWS = 2**20  # in all the runs, or in one batch
# Even, for a model that pairs its own draws. It takes two sizes to tell which axis is the rows'.
_BATCHES, _LARGER_BATCHES = (2, 4, 52), (64, 136)
_PATHS = 20, 28, 44  # of a script: seldom the length of another of its axes
_OWN_CALLS = 10  # of a script at its own size, for which there must be room
_ROOM_FOR_LARGER = 512  # evaluations
_SEED_TOO_LARGE = re.compile(r"OverflowError|2\*\*32|4294967295|too (large|big)")


@dataclass(frozen=True)
class Tracer:
    """Runs a simulation as often as the budget allows, to see how it draws."""

    evaluator: Evaluator
    given: Callable[[int], Sequence[Array]] = lambda rows: ()
    evaluations: int = 1
    """What one row counts as."""
    after_each: Callable[[], object] = lambda: None
    is_first_use: bool = False
    """Whether the model has not been called yet."""
    most_runs: int = MOST_RUNS

    def trace(self, simulation: Simulation, batches: Sequence[int] = _BATCHES) -> Trace:
        trace, rng = Trace(simulation), self.evaluator.rng("trace")
        sizes = (
            self._batches(trace, batches) if simulation.vectorized else self._replications(trace)
        )
        try:
            for rows in sizes:
                as_found = self.is_first_use and not trace.runs and self._can_spare(3 * rows)
                self.charged(rows, partial(trace.run, rng, rows, self.given(rows), as_found))
                self.after_each()
            varied = self._unrepeatable_origins(trace)
        finally:
            trace.restore_generators()
        if not varied:
            return trace
        seeds = replace(simulation.seeds, varied=simulation.seeds.varied | varied)
        return self.trace(replace(trace.simulation, seeds=seeds), batches)

    def _replications(self, trace: Trace) -> Iterator[int]:
        yield 1
        wanted = _FEWEST_RUNS
        while len(trace.runs) < wanted and self._can_spare(1):
            yield 1
            if len(trace.runs) == _FEWEST_RUNS:  # the model's pace is known now
                wanted = max(self._runs_wanted(trace), _FEWEST_RUNS + trace.has_seen_a_shape_once())
            if sum(run.draws for run in trace.runs) > _ENOUGH_DRAWS:
                return

    def _runs_wanted(self, trace: Trace) -> int:
        if self.evaluations and self.evaluator.budget.goal.n is not None:
            return probe_allowance(self.evaluator, self.most_runs)
        if not self.evaluations or probe_allowance(self.evaluator, _SOME_RUNS) == _SOME_RUNS:
            return self.most_runs
        is_steady = not trace.first_run_was_blind() and trace.runs[0].draws == trace.runs[1].draws
        return _FEWEST_RUNS if is_steady else min(_SOME_RUNS, self.most_runs)

    def _batches(self, trace: Trace, sizes: Sequence[int]) -> Iterator[int]:
        first, second, *optional = sizes
        yield max(min(first, self.evaluator.budget.left()), 1) if self.evaluations else first
        if self._can_spare(second):
            yield second
        if len(trace.runs) > 1 and trace.first_run_was_blind() and self._can_spare(first):
            yield first
        for rows in optional if len(trace.runs) > 1 else ():
            is_light = trace.runs[1].draws * rows / second <= _ENOUGH_DRAWS
            is_cheap = not self.evaluations or probe_allowance(self.evaluator, rows) == rows
            # In small batches, a count that varies can pass for a draw that rows share.
            if is_light and (is_cheap or (trace.shared_site() and self._can_spare(rows))):
                yield rows

    def _unrepeatable_origins(self, trace: Trace) -> frozenset[str]:
        """Seeds from the clock or from an older object would keep our seed from replaying a run."""
        seeds, last = trace.seeds, trace.runs[-1]
        doubtful = [
            seeding
            for seeding in last.seen.seedings
            if seeding.origin not in seeds.constant and not seeds.is_varied(seeding.origin)
        ]
        is_given_seed = trace.simulation.form.takes_a_seed
        if not doubtful or len(trace.runs) < (_FEWEST_RUNS + 1 if is_given_seed else _FEWEST_RUNS):
            return frozenset()
        if not self._can_spare(last.rows):
            return frozenset()
        return self.charged(last.rows, trace.unrepeatable_origins)

    def _can_spare(self, rows: int) -> bool:
        return not self.evaluations or self.evaluator.budget.grant_pilot(rows) == rows

    def charged(self, rows: int, call: Callable[[], Result]) -> Result:
        return self.evaluator.attempt(call, rows * self.evaluations)


def probe_simulation(problem: Problem, tracer: Tracer, seeds: Seeds) -> ProbedModel:
    """In the first of its forms that works, and that does not leave it with constant seeds."""
    errors: list[Exception] = []
    fallback, tracer = None, replace(tracer, is_first_use=True)
    vectorized = bool(problem.size) or is_vectorized(problem.model)
    for form in (replace(each, size=problem.size) for each in forms_of(problem.model)):
        guess = guess_in(problem.model, form)
        try:
            probed = _with_seeds_that_fit(
                problem, Simulation(problem.model, "The model", vectorized, form, seeds), tracer
            )
        except ModelError as error:
            errors.append(_with_guess(error, guess))
            continue
        except ProblemError as error:
            raise _with_guess(error, guess if vectorized else None) from None
        if guess and form.argument is Argument.SEED:
            probed = replace(probed, findings=(*probed.findings, Finding("reading-taken", guess)))
        assert isinstance(probed.model, SimulatedModel)
        is_stuck = form.argument is Argument.NOTHING and probed.model.simulation.seeds.constant
        if probed.model.dimension or not (is_stuck or fallback):
            return probed
        fallback = fallback or probed
    if fallback is not None:
        return fallback
    # A seed that is used as a Generator fails as a number, which says nothing of its real fault.
    raise errors[-1] if "'int' object has no attribute" in str(errors[0]) else errors[0]


def _with_guess(error: ModelError | ProblemError, guess: str | None) -> Exception:
    return type(error)(f"{error}\n{guess}") if guess else error


def _with_seeds_that_fit(problem: Problem, simulation: Simulation, tracer: Tracer) -> ProbedModel:
    """The first call gets one of the largest seeds. If the model refuses it, all are smaller."""
    form, simulation = simulation.form, replace(simulation, goes_on=problem.on_failure != STOP)
    try:
        return _probe_form(problem, simulation, tracer)
    except ModelError as error:
        bits = next((bits for bits in SEED_BITS if bits < form.seed_bits), None)
        if not (bits and form.takes_a_seed and _SEED_TOO_LARGE.search(str(error))):
            raise
    narrower = replace(simulation, form=replace(form, seed_bits=bits))
    return _with_seeds_that_fit(problem, narrower, tracer)


def _probe_form(problem: Problem, simulation: Simulation, tracer: Tracer) -> ProbedModel:
    if problem.size:
        return _probe_script(problem, simulation, tracer)
    try:
        return _read(problem, tracer.trace(simulation))
    except (ModelError, ProblemError) as error:
        if not simulation.vectorized or tracer.evaluator.budget.left() <= _ROOM_FOR_LARGER:
            raise
        try:
            probed = _read(problem, tracer.trace(simulation, _LARGER_BATCHES))
        except (ModelError, ProblemError):
            raise error from None
    evidence = "it fails on small batches"
    return replace(probed, interaction=evidence, least_batch=_LARGER_BATCHES[0])


def _probe_script(problem: Problem, simulation: Simulation, tracer: Tracer) -> ProbedModel:
    """One that fails on a few paths, or gives nothing, may need as many as it has by default."""
    own = problem.own_size
    has_room = own is not None and tracer.evaluator.budget.left() >= _OWN_CALLS * own
    try:
        probed = _read(problem, tracer.trace(simulation, _PATHS))
        if np.ptp(probed.batch.values) or not has_room:
            return probed
    except ModelError as error:
        if not has_room:
            more = f", and n of {_OWN_CALLS * own:,} or more" if own else ""
            advice = f"To call it with more, varred needs a default for {problem.size}{more}."
            raise ModelError(
                f"{error}\nIt had {problem.size}={_PATHS[0]} or so. {advice}"
            ) from None
    assert own is not None
    return replace(_read(problem, tracer.trace(simulation, (own, own))), least_batch=own)


def _read(problem: Problem, trace: Trace) -> ProbedModel:
    runs = trace.sound_runs()
    first = next((run.outputs for run in runs if run.outputs), runs[0].outputs)
    if isinstance(first, Runs) and not first:
        raise ModelError(f"The model failed: {first.reasons[0]}")
    parser = OutputParser.of(problem, first)
    model = SimulatedModel(trace.finished(for_rare_event=parser.has_threshold), parser)
    batch = Batch.join([model.read(run.outputs, run.rows) for run in runs])
    vectorized = trace.simulation.vectorized
    shared = trace.shared_site() if vectorized else None
    return ProbedModel(
        problem,
        model,
        batch,
        vectorized,
        findings=tuple(findings_of(trace)),
        interaction=shared and f"the draw at {shared} serves several rows",
    )


def findings_of(trace: Trace) -> Iterator[Finding]:
    """Where the model's draws are not steered, and why."""
    seeds, seen = trace.seeds, [run.seen for run in trace.runs]
    if constant := {line for origin, line in seeds.constant.items() if not seeds.is_varied(origin)}:
        yield Finding(
            "constant-output",
            f"The seed set at {_listed(constant)} is the same in every replication. Remove it, "
            "take it from a `seed` argument, or give --vary-seeds; in Python, "
            "Problem(..., vary_seeds=True).",
        )
    if (bits := trace.simulation.form.seed_bits) < SEED_BITS[0]:
        yield Finding(
            "reading-taken",
            f"The model failed on large seeds, so it gets only {2**bits:,} different ones. That is "
            "too few for a run of more than a tenth as many replications. To derive several "
            "streams from a seed, write `default_rng([seed, k])` in place of a product.",
        )
    reasons = []
    if seeds.tangled:
        reasons.append(
            "the generators that it seeds, because it uses one seed in two ways, or a few seeds "
            "again and again"
        )
    if names := {f"`{name.partition(' #')[0]}`" for name in seeds.templates}:
        reasons.append(f"{_listed(names)}, whose state it reads and leaves as it was")
    if lines := {line for run in seen for line, drew in run.exposed.items() if drew()}:
        reasons.append(f"a generator once its state has been read, at {_listed(lines)}")
    if names := {name for run in seen for name in run.other_laws}:
        reasons.append(f"{_listed(names)}, whose `random` could not be shown to be uniform")
    for reason in reasons:
        message = f"The model gets its own numbers, as in plain replications, from {reason}."
        yield Finding("draws-unseen", f"{message} Their noise is not reduced.")


def _listed(names: set[str]) -> str:
    return ", ".join(sorted(names))
