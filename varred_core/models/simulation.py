"""Run a function that draws random numbers, on a design's points or on independent draws."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from varred_core.arrays import Array
from varred_core.capture.replication import Replication
from varred_core.capture.rerouting import Rerouting
from varred_core.capture.seeds import Seeds
from varred_core.capture.stacks import on_a_short_stack
from varred_core.draws.last_bits import shows_last_bits, with_fair_last_bits
from varred_core.draws.sites import Layout, Site, inverse_of, moments_of
from varred_core.draws.stopwatch import lap
from varred_core.draws.tapes import BatchTape, Tape
from varred_core.errors import ProblemError
from varred_core.laws.points import Points
from varred_core.models.failures import Failed, Runs, or_failed
from varred_core.models.integrand import Segment
from varred_core.models.outputs import Outputs, named, stack_attempts, stack_rows
from varred_core.models.results import snapshot
from varred_core.problems.forms import Argument, Form
from varred_core.problems.user_code import failure

_COLUMN = "; column "
_RETURN_THE_MEAN = "With size=, the model must return the mean over its paths, or a dict of means."
_FEW_PATHS = 16  # an array of means may be as long as this by chance


class Played(NamedTuple):
    outputs: Outputs
    draws: tuple[Array, ...] = ()
    """The standard draws that each segment had on offer."""
    totals: Array | None = None
    used: Array | None = None


@dataclass(frozen=True)
class Simulation:
    """`function(rng, *given)`; a vectorized one with nothing given gets the number of rows."""

    function: Callable[..., Any]
    role: str
    vectorized: bool
    form: Form = field(default_factory=Form)
    seeds: Seeds = field(default_factory=Seeds)
    layout: Layout = field(default_factory=Layout)
    rerouting: Rerouting | None = None
    """None if the function shows no sign of any generator but `rng`."""
    takes_numpys: bool = True
    """Whether independent rows can be had by giving it NumPy's own generator."""
    only_draws: bool = True
    """False if it read a generator's state, or used an older one that no search had found."""
    uses_stdlib: bool = False
    """Whether it draws from the standard library's `random`."""
    draws_per_row: float = 0.0
    inversion_cost: float = 0.0
    """Nominal nanoseconds per row that points cost over NumPy's own draws."""
    goes_on: bool = False
    """Whether a replication that raises has merely `Failed`."""
    keywords: Mapping[str, Any] = field(default_factory=dict)
    """Values of the function's parameters, in place of those that it was traced with."""

    @property
    def dimension(self) -> int:
        return sum(site.width for site in self.layout.sites)

    @property
    def cost(self) -> float:
        if self.vectorized:
            return 10 + 12 * self.draws_per_row
        scalar_draws = sum(1 if site.source.bulk else site.draws for site in self.layout.sites)
        return 1000 + 450 * scalar_draws + 20 * self.draws_per_row

    def segments(self, offset: int = 0) -> tuple[Segment, ...]:
        return tuple(
            Segment(
                site.source.name + (f"{_COLUMN}{lane}" if site.lanes > 1 else ""),
                offset + site.start + lane * site.width // site.lanes,
                site.width // site.lanes,
                family=site.source.kind.family,
                where=site.where,
                draws=site.draws / site.lanes,
            )
            for site in self.layout.sites
            for lane in range(site.lanes)
        )

    def in_step_with(self, partners: Mapping[str, Segment]) -> "Simulation":
        """The same, with each of these segments as wide as its partner and overflowing like it."""
        wanted = {name.partition(_COLUMN)[0]: partner for name, partner in partners.items()}
        sites, start = [], 0
        for site in self.layout.sites:
            if (partner := wanted.get(site.source.name)) is not None:
                width = max(site.width, partner.width * site.lanes)
                site = replace(site, width=width, partner=partner.name.partition(_COLUMN)[0])
            sites.append(replace(site, start=start))
            start += site.width
        return replace(self, layout=replace(self.layout, sites=tuple(sites)))

    def draw_moments(self) -> tuple[Array, Array]:
        sites = self.layout.sites
        moments = np.reshape([moments_of(site.source.kind) for site in sites], (-1, 2))
        means, variances = np.repeat(moments, [site.width for site in sites], axis=0).T
        return means, variances

    def evaluate(
        self, points: Points, rng: np.random.Generator, given: Sequence[Array] = ()
    ) -> Played:
        sites, rows = self.layout.sites, len(points)
        if not sites and self.takes_numpys:
            return Played(self.run(rng, rows, given))
        lanes = {
            site: _lanes(inverse_of(site.source.kind)(points[:, site.columns]), site.lanes)
            for site in sites
        }
        blocks = {site: _interleaved(lanes[site]) for site in sites}
        if not self.takes_numpys:  # a model on `rng` alone gets the design's very numbers
            shown = (site for site in sites if shows_last_bits(site.source))
            blocks |= {site: with_fair_last_bits(blocks[site]) for site in shown}
        replication = self.replication(rng, rows, self.layout, blocks)
        outputs = self.play(replication, rows, given)
        draws = tuple(lane for site in sites for lane in lanes[site])
        return Played(outputs, draws, *replication.tape.finish())

    def run(self, rng: np.random.Generator, rows: int, given: Sequence[Array] = ()) -> Outputs:
        """Independent rows, by the fastest route."""
        if not self.takes_numpys:
            return self.evaluate(Points.random(rng, rows, self.dimension), rng, given).outputs
        if self.rerouting is None:
            return self.call(self.with_keywords(self.function), lambda row: (rng,), rows, given)
        return self.play(self.replication(rng, rows, Layout(), {}), rows, given, rng)

    def replication(
        self, rng: np.random.Generator, rows: int, layout: Layout | None, blocks: dict[Site, Array]
    ) -> Replication:
        entropy = int(rng.integers(2**63))
        tape = (
            BatchTape(rows, entropy, layout, blocks)
            if self.vectorized
            else Tape(entropy, layout, blocks)
        )
        return Replication(tape, rng, self.seeds, self.rerouting.kept if self.rerouting else {})

    def play(
        self,
        replication: Replication,
        rows: int,
        given: Sequence[Array],
        numpys: np.random.Generator | None = None,
    ) -> Outputs:
        """Run the rows on the replication's tape; but `numpys`, if given, stands for `rng`."""
        form, argument, start = self.form, self.form.argument, replication.start

        def start_row(row: int) -> tuple[Any, ...]:
            start(row)
            if argument is Argument.GENERATOR:
                return (numpys or replication.rng,)
            if argument is Argument.NOTHING:
                return ()
            return (replication.seed_argument("", form.seed_bits),)

        rerouting = self.rerouting
        with rerouting.installed() if rerouting else nullcontext(), replication.running():
            function = self.with_keywords(rerouting.model if rerouting else self.function)
            function = with_seeds(function, form, replication)
            with lap(self.role, rows) if numpys is None else nullcontext():
                outputs = on_a_short_stack(partial(self.call, function, start_row, rows, given))
        seeds = list(replication.given_seeds.values())
        return Runs.seeded(outputs, seeds) if len(seeds) == rows else outputs

    def with_keywords(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return partial(function, **self.keywords) if self.keywords else function

    def call(
        self,
        function: Callable[..., Any],
        start_row: Callable[[int], tuple[Any, ...]],
        rows: int,
        given: Sequence[Array],
    ) -> Outputs:
        """`start_row` gives the arguments that a replication, or a whole batch, draws with."""
        if self.form.size:
            function = partial(function, **{self.form.size: rows})
        if self.form.keyword:
            function = _by_keyword(function, self.form.keyword)
        try:
            if self.form.size:
                return _for_each_path(named(function(*start_row(0))), rows)
            if self.vectorized:
                values: Sequence[Any] = [array.copy() for array in given]
                return named(function(*start_row(0), *(values or [rows])))
            results = []
            function = partial(_attempt, function) if self.goes_on else function
            arguments = zip(*map(one_by_one, given), strict=True) if given else [()] * rows
            for row, values in enumerate(arguments):
                result = function(*start_row(row) + values)
                results.append(result if type(result) is float else snapshot(result))
        except ProblemError:
            raise
        except (Exception, SystemExit) as error:
            raise failure(self.role, error) from None
        return stack_attempts(results) if self.goes_on else stack_rows(results)


def _for_each_path(means: Outputs, paths: int) -> Outputs:
    """A script's means stand for each of its paths."""
    try:
        arrays = {name: np.asarray(mean, float) for name, mean in means.items()}
    except (TypeError, ValueError):
        raise ProblemError(f"{_RETURN_THE_MEAN} It gave something else beside it.") from None
    if paths > _FEW_PATHS and any(paths in array.shape for array in arrays.values()):
        raise ProblemError(f"{_RETURN_THE_MEAN} It gave a value for each of {paths} paths.")
    return {name: np.broadcast_to(mean, (paths, *mean.shape)) for name, mean in arrays.items()}


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return or_failed(function(*arguments))
    except (Exception, SystemExit) as error:
        return Failed.by(error)


def with_seeds(
    function: Callable[..., Any], form: Form, replication: Replication
) -> Callable[..., Any]:
    """The function, with the replication's seeds for the parameters that take them by name."""

    def seeded(*arguments: Any, **keywords: Any) -> Any:
        seeds = {name: replication.seed_argument(name, form.seed_bits) for name in form.seed_names}
        return function(*arguments, **keywords, **seeds)

    return seeded if form.seed_names else function


def _by_keyword(function: Callable[..., Any], keyword: str) -> Callable[..., Any]:
    return lambda argument: function(**{keyword: argument})


def _lanes(draws: Array, count: int) -> list[Array]:
    width = draws.shape[1] // count
    return [draws[:, lane * width : (lane + 1) * width] for lane in range(count)]


def _interleaved(lanes: list[Array]) -> Array:
    """Columns' draws in the order in which an array of them is filled."""
    return lanes[0] if len(lanes) == 1 else np.stack(lanes, axis=2).reshape(len(lanes[0]), -1)


def one_by_one(values: Array) -> list[Any]:
    """The rows of an array: Python numbers, or arrays of their own."""
    rows: list[Any] = values.tolist() if values.ndim == 1 else list(values.copy())
    return rows
