"""From the draws that some runs made, decide what the sources are and give them coordinates."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from varred_core.draws.frames import Path
from varred_core.draws.sites import FEW_VALUES, UNIFORM, Layout, Site, Source
from varred_core.draws.tapes import MANY

MOST_COORDINATES = 4096  # 65 MB of points and draws at 1,000 replications
_MOST_SITES = 512
_MOST_PATHS = 16  # to one line; past these, callers are told apart less finely
_SHORT = 8  # a source with this few draws keeps all its coordinates when the others are cut
_LONG_PATH, _LONG_PATH_FACTOR = 256, 4  # the draws on the way to a rare event, and over the usual
_RECURRING = 0.9  # the share of draws whose parameter must show in several runs, to count as fixed

Shape = tuple[int, ...]


@dataclass
class Usage:
    """How one source drew in each run that it showed in."""

    where: str
    counts: Counter[int] = field(default_factory=Counter)
    shapes: dict[int, list[Shape]] = field(default_factory=dict)

    def add(self, other: "Usage") -> None:
        self.counts.update(other.counts)
        for run, shapes in other.shapes.items():
            self.shapes.setdefault(run, []).extend(shapes)


Usages = Mapping[Source, Usage]


@dataclass(frozen=True)
class Sources:
    """The sources that are worth telling apart."""

    usages: Usages
    forks: frozenset[Path]
    splits: frozenset[Path]
    shared: frozenset[Path]
    inverting: frozenset[Path]
    """The paths whose law changes its shape, so that each draw is inverted by itself."""

    @classmethod
    def among(cls, recorded: Usages, runs: int) -> "Sources":
        forks = _forks(_without_detours(recorded))
        usages = _merged(recorded, lambda source: source._replace(path=_cut(source.path, forks)))
        shared = frozenset(
            path
            for path, group in _by_path(usages).items()
            if len({source.generator for source in group}) > 1
        )
        usages = _merged(usages, lambda s: s if s.path in shared else s._replace(generator=""))
        inverting = frozenset(
            path for path, group in _by_path(usages).items() if _changes_shape(group, runs)
        )
        usages = _merged(usages, lambda source: _inverted(source, inverting))
        splits = frozenset(
            path for path, group in _by_path(usages).items() if _has_few_values(group, runs)
        )
        usages = _merged(usages, lambda s: s if s.path in splits else s._replace(parameter=None))
        return cls(usages, forks, splits, shared, inverting)

    def counts_vary(self, runs: int) -> bool:
        counts = (usage.counts for usage in self.usages.values())
        return any(len(by_run) < runs or len(set(by_run.values())) > 1 for by_run in counts)

    def laid_out(
        self, sizes: Mapping[int, int], *, vectorized: bool, long_paths: bool = False
    ) -> Layout:
        """`sizes` has the rows of each run. `long_paths` leaves room for far more draws."""
        busiest = sorted(self.usages, key=lambda source: -self.usages[source].counts.total())
        chosen = set(busiest[:_MOST_SITES])
        needs = {
            source: _batch_need(usage, sizes)
            if vectorized
            else _need(usage, len(sizes), long_paths)
            for source, usage in self.usages.items()
            if source in chosen
        }
        share = min(MOST_COORDINATES / max(sum(need.width for need in needs.values()), 1), 1)
        sites, start = [], 0
        for source, need in needs.items():
            width = max(int(need.width * share), min(need.width, _SHORT))
            if width := width - width % need.lanes:
                usage = self.usages[source]
                draws = usage.counts.total() / sum(sizes.values())
                sites.append(Site(source, start, width, usage.where, draws, need.axis, need.lanes))
                start += width
        return Layout(tuple(sites), self.forks, self.splits, self.shared)


def _merged(usages: Usages, rename: Callable[[Source], Source]) -> Usages:
    merged: dict[Source, Usage] = {}
    for source, usage in usages.items():
        merged.setdefault(rename(source), Usage(usage.where)).add(usage)
    return merged


def _by_path(usages: Usages) -> dict[Path, dict[Source, Usage]]:
    groups: dict[Path, dict[Source, Usage]] = defaultdict(dict)
    for source, usage in usages.items():
        groups[source.path][source] = usage
    return groups


def _without_detours(sources: Iterable[Source]) -> set[Path]:
    """Their paths, cut short where further callers only lead to the same activity.

    A service may begin on an arrival or on a departure, and is one source either way. That shows as
    a second fork, all of whose branches draw with the parameters of one of them.
    """
    branches: dict[Path, dict[Path, set[Hashable]]] = defaultdict(lambda: defaultdict(set))
    paths = set()
    for source in sources:
        paths.add(path := source.path)
        for depth in range(1, len(path) + 1):
            branches[path[:depth]][path[depth : depth + 1]].add(source.parameter)

    def is_detour(fork: Path) -> bool:
        parameters = set().union(*branches[fork].values())
        return parameters.isdisjoint({None, MANY}) and parameters in branches[fork].values()

    def shortened(path: Path) -> Path:
        forks = [
            path[:depth] for depth in range(1, len(path) + 1) if len(branches[path[:depth]]) > 1
        ]
        return next(filter(is_detour, forks[1:]), path)

    return set(map(shortened, paths))


def _forks(paths: Iterable[Path]) -> frozenset[Path]:
    """The beginnings of paths that must be followed further, to tell those paths apart."""
    by_line: dict[Path, set[Path]] = defaultdict(set)
    for path in paths:
        by_line[path[:1]].add(path)
    forks: set[Path] = set()
    for group in by_line.values():
        while len(group) > _MOST_PATHS:
            depth = max(map(len, group)) - 1
            group = {path[:depth] for path in group}
        shared = Counter(path[:depth] for path in group for depth in range(1, len(path) + 1))
        forks |= {beginning for beginning, count in shared.items() if count > 1}
    return frozenset(forks)


def _cut(path: Path, forks: frozenset[Path]) -> Path:
    return next((path[:depth] for depth in range(1, len(path)) if path[:depth] not in forks), path)


def _recur(usages: Usages, runs: int) -> bool:
    """Whether nearly all these draws come from sources that showed in more than one run."""
    totals = [
        (usage.counts.total(), len(usage.counts) >= min(runs, 2)) for usage in usages.values()
    ]
    recurring = sum(total for total, recurs in totals if recurs)
    return recurring >= _RECURRING * sum(total for total, _ in totals)


def _changes_shape(group: Usages, runs: int) -> bool:
    kinds = _merged(group, lambda source: Source((), "", source.kind, source.bulk))
    shaped = {source: usage for source, usage in kinds.items() if source.kind.shapes}
    too_many = any(source.kind == UNIFORM for source in kinds)  # then the tape stopped counting
    return bool(shaped) and (too_many or (len(shaped) > 1 and not _recur(shaped, runs)))


def _inverted(source: Source, inverting: frozenset[Path]) -> Source:
    if source.path in inverting and (source.kind.shapes or source.kind == UNIFORM):
        return source._replace(kind=UNIFORM, parameter=MANY)
    return source


def _has_few_values(group: Usages, runs: int) -> bool:
    """Whether a parameter takes a few fixed values along this path, within one replication."""
    alike = Counter(
        (source._replace(parameter=None), run) for source in group for run in group[source].counts
    )
    values = Counter(source._replace(parameter=None) for source in group)
    return (
        max(alike.values()) > 1
        and max(values.values()) <= FEW_VALUES
        and all(source.parameter != MANY for source in group)
        and _recur(group, runs)
    )


@dataclass(frozen=True)
class _Need:
    width: int
    axis: int = 0
    lanes: int = 1


def _need(usage: Usage, runs: int, long_paths: bool) -> _Need:
    """Where the count varies, leave room for a longer replication than those seen."""
    most, least = max(usage.counts.values()), min(usage.counts.values())
    # The range of a few counts is about sqrt(runs) deviations, and three are wanted past the mean.
    room = (most - least) * max(3 / math.sqrt(runs) - 0.5, 0.25)
    if (
        most > least
        or len(usage.counts) < runs
        or (runs == 1 and most > _SHORT and not usage.shapes)
    ):
        room = max(room, math.sqrt(most - 1) * min(4 / runs, 2))  # as if the count were Poisson
    endings = {shape[-1:] for shapes in usage.shapes.values() for shape in shapes}
    lanes = math.prod(endings.pop()) if len(endings) == 1 else 1
    narrow = 0 < lanes <= FEW_VALUES and least >= lanes * FEW_VALUES
    width = most + math.ceil(room)
    if long_paths and (room or not usage.shapes):
        width = max(_LONG_PATH_FACTOR * width, _LONG_PATH)
    return _Need(width, lanes=lanes if narrow else 1)


def _batch_need(usage: Usage, sizes: Mapping[int, int]) -> _Need:
    """A source gets coordinates only if one axis of its first draw always ran over the rows."""
    calls: Sequence[tuple[int, list[Shape]]] = [
        (sizes[run], shapes) for run, shapes in usage.shapes.items()
    ]
    if len({rows for rows, _ in calls}) < 2:
        return _Need(0)
    axes = [{at for at, length in enumerate(shapes[0]) if length == rows} for rows, shapes in calls]
    if (axis := min(set.intersection(*axes), default=None)) is None:
        return _Need(0)
    widths = [
        sum(math.prod(shape) // rows for shape in shapes if shape[axis : axis + 1] == (rows,))
        for rows, shapes in calls
    ]
    return _Need(max(widths), axis)
