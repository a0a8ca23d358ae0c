"""Watch a simulation's first runs: where it draws, and how it seeds."""

import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from varred_core.arrays import Array
from varred_core.capture.clues import twins_among
from varred_core.capture.replication import Sightings
from varred_core.capture.rerouting import GLOBAL_NAMES, Rerouting
from varred_core.capture.seeds import MANY_SEEDS, Seeds
from varred_core.draws.layouts import Sources, Usage, Usages
from varred_core.draws.sites import UNIFORM, Source
from varred_core.models.outputs import Outputs
from varred_core.models.results import snapshot
from varred_core.models.simulation import Simulation
from varred_core.problems.forms import Argument

_UNTABLED_INVERSION = 500.0  # nominal nanoseconds per draw


@dataclass(frozen=True)
class TracedRun:
    """One call of the simulation."""

    seed: int
    rows: int
    given: Sequence[Array]
    seeds: Seeds
    """What was known of its seeds beforehand."""
    outputs: Outputs
    usages: Usages
    seen: Sightings
    draws: int
    loops: bool


class Trace:
    def __init__(self, simulation: Simulation) -> None:
        self.rerouting = simulation.rerouting or Rerouting(simulation.function)
        self.simulation = replace(simulation, rerouting=self.rerouting)
        self.seeds = replace(
            simulation.seeds,
            twins=twins_among(self.rerouting.older),
            listed=self.rerouting.listed_seeds,
        )
        self.runs: list[TracedRun] = []
        self._restorers: list[Sightings] = []

    def run(
        self,
        rng: np.random.Generator,
        rows: int,
        given: Sequence[Array] = (),
        as_found: bool = False,
    ) -> TracedRun:
        """Make one more call: of one replication, or of a batch of them.

        A model's first call may build fixed data from an older generator. With `as_found`, those
        give the numbers that they would give in a plain loop.
        """
        loaded = set() if self.runs else set(sys.modules)
        run = self._record(int(rng.integers(2**63)), rows, given, self.seeds, as_found)
        if loaded and run.seen.seedings:
            self.rerouting.imports |= {
                name for name in set(sys.modules) - loaded if "." not in name
            }
        self.runs.append(run)
        self.seeds = self._seeds_after(run)
        return run

    def unrepeatable_origins(self) -> frozenset[str]:
        """Make the last call again, and see which seeds then come out differently."""
        last = self.runs[-1]
        again = self._record(last.seed, last.rows, last.given, last.seeds)
        return self.seeds.unrepeatable(last.seen.seedings, again.seen.seedings)

    def restore_generators(self) -> None:
        """Put back those that could not be given a stand-in."""
        while self._restorers:
            self._restorers.pop().restore()

    def sound_runs(self) -> list[TracedRun]:
        """The runs that our seed replays, and that were steered only where that kept their law."""

        def is_sound(run: TracedRun) -> bool:
            is_misled = not run.seeds.templates <= self.seeds.templates
            return not (is_misled or run.seen.copied) and not any(
                run.seeds.is_random(origin, seed) and origin in self.seeds.constant
                for origin, seed, _ in run.seen.seedings
            )

        return [run for run in self.runs if is_sound(run)] or self.runs[:1]

    def first_run_was_blind(self) -> bool:
        """Whether some of its draws were not steered, and so not counted, that later ones are.

        Those are the draws of older generators, and of a seed that had not yet been seen to vary.
        """
        seen = self.runs[0].seen
        origins = (origin for origin, _, _ in seen.seedings if not self.seeds.is_varied(origin))
        return seen.copied or any(map(self._is_steered, origins))

    def has_seen_a_shape_once(self) -> bool:
        """Whether only one draw of some law has been counted, whose shape may not be fixed."""
        usages = self._sources()[1].usages.items()
        return any(source.kind.shapes and usage.counts.total() == 1 for source, usage in usages)

    def shared_site(self) -> str | None:
        """In a vectorized simulation, the line of a draw that serves more than one row."""
        sizes, sources = self._sources()
        for usage in sources.usages.values() if len(set(sizes.values())) > 1 else ():
            if len(usage.counts) == len(sizes) and _serves_several_rows(usage, sizes):
                return usage.where
        return None

    def finished(self, *, for_rare_event: bool = False) -> Simulation:
        """The simulation, with coordinates for its sources.

        The path to a rare event may draw far more than any of these runs did, and only draws that
        have coordinates can be tilted toward it.
        """
        sizes, sources = self._sources()
        may_run_long = sources.counts_vary(len(sizes)) or any(run.loops for run in self.runs)
        layout = sources.laid_out(
            sizes, vectorized=self.simulation.vectorized, long_paths=for_rare_event and may_run_long
        )
        inverted = sum(site.draws for site in layout.sites if site.source.path in sources.inverting)
        outside = any(run.seen.outside for run in self.runs)
        exposes = any(run.seen.exposed for run in self.runs)
        known = {*self.rerouting.older, *GLOBAL_NAMES}
        is_native = not (outside or self.simulation.form.takes_a_seed) and (
            self.simulation.form.argument is Argument.GENERATOR
        )
        return replace(
            self.simulation,
            seeds=self.seeds,
            layout=layout,
            rerouting=self.rerouting if outside or self.rerouting.may_draw else None,
            takes_numpys=is_native and not exposes,
            only_draws=not exposes and all(run.seen.older <= known for run in self.runs),
            uses_stdlib=any(run.seen.stdlib for run in self.runs),
            draws_per_row=max(run.draws / run.rows for run in self.runs[-len(sizes) :]),
            inversion_cost=inverted * _UNTABLED_INVERSION,
        )

    def _seeds_after(self, run: TracedRun) -> Seeds:
        seen, rerouting = run.seen, self.rerouting
        seeds = self.seeds.after(seen.seedings, self.seeds.listed - seen.our_seeds)
        unmoved = {name for name, has_moved in seen.copies.items() if not has_moved()}
        templates = unmoved & seen.read & rerouting.older.keys() if seen.copied else seeds.templates
        moved = seen.copies.keys() - unmoved
        return replace(seeds, templates=frozenset(templates - moved))

    def _sources(self) -> tuple[dict[int, int], Sources]:
        """The rows of each run that counts, and the sources in them."""
        first = int(len(self.runs) > 1 and self.first_run_was_blind())
        recorded: dict[Source, Usage] = {}
        for number, run in enumerate(self.runs[first:]):
            for source, usage in run.usages.items():
                if self._is_steered(source.generator) and not _is_a_seed(source, run):
                    shapes = {number: usage.shapes[0]} if usage.shapes else {}
                    counts = Counter({number: usage.counts.total()})
                    recorded.setdefault(source, Usage(usage.where)).add(Usage("", counts, shapes))
        sizes = {number: run.rows for number, run in enumerate(self.runs[first:])}
        return sizes, Sources.among(recorded, len(sizes))

    def _is_steered(self, generator: str) -> bool:
        seeds = self.seeds
        doubtful = seeds.tangled or (generator in seeds.constant and not seeds.is_varied(generator))
        return not (generator in seeds.history and doubtful)

    def _record(
        self, seed: int, rows: int, given: Sequence[Array], seeds: Seeds, as_found: bool = False
    ) -> TracedRun:
        simulation = replace(self.simulation, seeds=seeds)
        replication = simulation.replication(np.random.default_rng(seed), rows, None, {})
        replication.is_as_found, replication.is_first = as_found, not self.runs
        self._restorers.append(replication.seen)
        outputs = snapshot(simulation.play(replication, rows, given))
        usages = {
            source: Usage(
                stream.where, Counter({0: stream.used}), {0: stream.shapes} if source.bulk else {}
            )
            for source, stream in replication.tape.streams.items()
            if stream.used
        }
        steered = sum(usage.counts.total() for usage in usages.values())
        draws = max(steered, replication.tape.largest_draw)
        loops = replication.tape.has_drawn_in_a_loop()
        return TracedRun(seed, rows, given, seeds, outputs, usages, replication.seen, draws, loops)


def _is_a_seed(source: Source, run: TracedRun) -> bool:
    """Whether it is one whole number from a wide range, in a run that then seeds a generator."""
    is_wide = type(source.parameter) is int and source.parameter >= MANY_SEEDS
    return is_wide and source.kind == UNIFORM and bool(run.seen.seedings)


def _serves_several_rows(usage: Usage, sizes: dict[int, int]) -> bool:
    """Whether a source draws as much for any number of rows, or along a fixed fraction of them."""
    if len(set(usage.counts.values())) == 1:
        return True
    firsts = [(sizes[run], shapes[0]) for run, shapes in usage.shapes.items()]
    if not firsts or all(rows in shape for rows, shape in firsts):
        return False
    fractions = [{Fraction(length, rows) for length in shape} for rows, shape in firsts]
    return any(0 < fraction < 1 for fraction in set.intersection(*fractions))
