"""The rule that keeps steering from changing a model's meaning, checked in every replication.

The generators that start from one state share a stream of bits: they are a lineage. Steering keeps
their joint law if they ask for the same laws in the same order, which the feeds check, and if none
takes real numbers from the stream that another has had steered draws for, which is checked here.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from varred_core.capture.seeds import MANY_SEEDS
from varred_core.draws.feeds import Feed

_CHANCE_REPEATS = 3  # of seeds in a block, beyond twice as many as MANY_SEEDS values would give


class Tangled(BaseException):
    """A replication used a seed in a way that steering does not keep.

    No row that the model has given may be used: those that kept the rule are no fair sample. It is
    no `Exception`, so that it passes the handlers for the failures of models and of plugins.
    """


class Member:
    """One generator of a lineage, until it is seeded again."""

    def __init__(self, feed: Feed | None, start: int | None = None) -> None:
        """`start` is the digest of its real state, if that is known already."""
        self.feed, self._is_real, self._start = feed, feed is None, start
        self._has_moved: Callable[[], bool] = lambda: False

    def watch(self, generator: Any, digest: Callable[[Any], int]) -> None:
        """From now on, a change of its real state shows a draw that was not steered."""
        start = digest(generator) if self._start is None else self._start
        self._has_moved = lambda: digest(generator) != start

    def expose(self) -> None:
        """The model has seen its state, and may make any use of that."""
        self._is_real = True

    def gave_real_numbers(self) -> bool:
        return self._is_real or self._has_moved()

    def retire(self) -> None:
        """Its state is about to be overwritten."""
        self._is_real, self._has_moved = self.gave_real_numbers(), lambda: False


@dataclass(slots=True)
class Lineage:
    members: list[Member] = field(default_factory=list)
    is_steered: bool | None = None
    """The first generator that is seeded decides."""

    def is_tangled(self, *, has_forgotten: bool) -> bool:
        """`has_forgotten` if some draws were not remembered, so that their laws went unchecked."""
        steered = [member for member in self.members if member.feed and member.feed.has_drawn]
        if len(steered) == 1:
            return any(other.gave_real_numbers() for other in self.members if other not in steered)
        return bool(steered) and (
            has_forgotten or any(member.gave_real_numbers() for member in self.members)
        )


class Recurrences:
    """Seeds that pass for random, but recur from one replication to another, choose fixed data."""

    def __init__(self) -> None:
        self._known: dict[str, set[int]] = defaultdict(set)
        self._repeats = Counter[str]()

    def are_too_many_with(self, seeds: Mapping[str, int]) -> bool:
        """`seeds` are those of one more replication, by origin."""
        for origin, seed in seeds.items():
            if seed in (known := self._known[origin]):
                self._repeats[origin] += 1
                if self._repeats[origin] > _CHANCE_REPEATS + len(known) ** 2 / MANY_SEEDS:
                    return True
            known.add(seed)
        return False
