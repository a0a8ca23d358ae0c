"""Permutation Monte Carlo, for the reliability of a network of independent components.

Let component i, which is down with chance q_i, be repaired after an exponential time of rate
-log q_i; the state at time 1 then has the right law. Draw only the order of the repairs, and find
the critical one, the c-th, which brings the system up. Given the order,

    P(system down) = P(E_1 / L_1 + ... + E_c / L_c > 1)

where the E_j are standard exponentials and L_j is the total rate of the components still down. The
relative error stays bounded as the q_i go to zero. Elperin, Gertsbakh and Lomonosov (1991).
"""

import numpy as np
from scipy import special

from varred_core import (
    Array,
    Batch,
    Chart,
    Exhibit,
    IndependentLaw,
    Integrand,
    Learnt,
    NotApplicable,
    OverBudget,
    Pilot,
    Points,
    Reformulation,
    Technique,
    hookimpl,
)

_SURE = 30.0  # a normal score that settles a Bernoulli input whatever its chance
_LEAST_CHANCE = 1e-100  # that score settles nothing much rarer
_CHECK_SHARE, _LEAST_ORDERS, _USUAL_ORDERS = 1 / 16, 4, (16, 128)
"""The share of the run that checks the structure, and the orders of repair that it follows."""
_ROUNDING = 1e-12
_SORT_COST, _TICK_COST = 30.0, 3.0
"""Nominal nanoseconds for each component: to place it in the order, and in a tick of the clock."""
_TICK_SPREADS, _SPARE_TICKS = 12, 30
"""So far past its mean, a Poisson count has no chance that shows in a double."""


class Permutation(Reformulation):
    """The exact chance of failure given the order of repairs; for Bernoulli networks."""

    name = "permutation"
    order = 15
    tilts = True

    def learn(self, pilot: Pilot) -> Learnt[Integrand]:
        laws = [segment.law for segment in pilot.integrand.segments]
        bernoulli = [
            law for law in laws if isinstance(law, IndependentLaw) and law.family == "bernoulli"
        ]
        if not laws or len(bernoulli) < len(laws):
            raise NotApplicable("the inputs are not all declared as stats.bernoulli")
        if pilot.survey.values.shape[1] > 1:
            raise NotApplicable("it serves one target only")
        network = Network(
            pilot.integrand, np.concatenate([law.draw_moments[0] for law in bernoulli])
        )
        critical = _critical_repairs(network, pilot)
        numbers, counts = np.unique(critical, return_counts=True)
        chart = Chart(
            "bars",
            "critical repair",
            "pilot orders",
            [str(number) for number in numbers],
            counts.tolist(),
        )
        return Learnt(
            network, Exhibit(f"Orders of repair of {network.dimension} components.", chart=chart)
        )


def _critical_repairs(network: "Network", pilot: Pilot) -> Array:
    """Follow some orders step by step: bisection is right only if each switches exactly once."""
    steps = network.dimension + 1
    wanted = int(np.clip(_CHECK_SHARE * pilot.run_size / steps, *_USUAL_ORDERS))
    orders = min(pilot.budget // steps, wanted)
    if orders < _LEAST_ORDERS:
        raise OverBudget("checking that the structure is monotone needs more evaluations")
    ranks = np.repeat(pilot.rng.random((orders, network.dimension)).argsort(axis=1), steps, axis=0)
    states = network.states(ranks, np.tile(np.arange(steps), orders))
    values = pilot.evaluate(states).values.reshape(orders, steps)
    network.down, network.up = values[0, 0], values[0, -1]
    is_up = values == network.up
    if network.down == network.up or not (is_up | (values == network.down)).all():
        raise NotApplicable("the target must take one value with all components up, and one other")
    if (is_up[:, :-1] & ~is_up[:, 1:]).any():
        raise NotApplicable("the structure is not monotone: a repair brought the system down")
    return np.asarray(is_up.argmax(axis=1))


class Network(Integrand):
    """A component is "down" in whichever of its two states is the rarer, over all components."""

    down: float
    up: float

    def __init__(self, structure: Integrand, chances_of_one: Array) -> None:
        self.structure, self.dimension = structure, structure.dimension
        one_is_down = chances_of_one.mean() < 0.5
        self._down_score = _SURE if one_is_down else -_SURE
        chances = chances_of_one if one_is_down else 1 - chances_of_one
        if not ((chances > _LEAST_CHANCE) & (chances < 1)).all():
            raise NotApplicable("a component is always up or always down; make it a constant")
        self.rates = -np.log(chances)
        self.evaluations = max((self.dimension - 1).bit_length(), 1)
        self._alike = bool(np.ptp(self.rates) <= _ROUNDING * self.rates[0])
        self.cost = self.evaluations * structure.cost + self.dimension * (
            _SORT_COST if self._alike else _TICK_COST * self.rates.sum()
        )

    def states(self, ranks: Array, repaired: Array) -> Points:
        """The states after so many repairs, given each component's place in the order."""
        return Points(
            normals=np.where(ranks < repaired[:, None], -self._down_score, self._down_score)
        )

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        order = (-np.log(points.uniforms) / self.rates).argsort(axis=1)
        ranks = order.argsort(axis=1)
        still_down, critical = np.zeros(len(points), int), np.full(len(points), self.dimension)
        for _ in range(self.evaluations):
            middle = (still_down + critical) // 2
            is_up = self.structure.evaluate(self.states(ranks, middle), rng).values[:, 0] == self.up
            still_down = np.where(is_up, still_down, middle)
            critical = np.where(is_up, middle, critical)
        down = self._chance_down(order, critical)
        return Batch((self.down * down + self.up * (1 - down))[:, None])

    def _chance_down(self, order: Array, critical: Array) -> Array:
        if self._alike:  # then the number of repairs by time 1 is binomial
            fewer = np.arange(self.dimension)
            tails = special.betainc(self.dimension - fewer, fewer + 1, np.exp(-self.rates[0]))
            return np.asarray(tails[critical - 1])
        remaining = np.cumsum(self.rates[order][:, ::-1], axis=1)[:, ::-1]
        return unfinished_at_one(remaining[:, : critical.max()], critical)


def unfinished_at_one(rates: Array, stages: Array) -> Array:
    """P(the first `stages` exponential times, of these falling rates, add up to more than 1).

    The textbook's alternating sum cancels badly. Uniformization has only positive terms: a Poisson
    clock ticks at the highest rate, and each tick ends stage j with chance rate_j / that rate.
    """
    clock = rates[:, 0].max()
    ending = np.minimum(rates.T / clock, 1)
    counted = np.arange(len(ending))[:, None] < stages
    staying, passing = (1 - ending) * counted, ending[:-1] * counted[1:]
    occupancy, chance = np.zeros_like(ending, order="C"), np.zeros(len(rates))
    occupancy[0] = 1
    ticks = np.arange(int(clock + _TICK_SPREADS * np.sqrt(clock) + _SPARE_TICKS))
    for poisson in np.exp(special.xlogy(ticks, clock) - clock - special.gammaln(ticks + 1)):
        chance += poisson * occupancy.sum(axis=0)
        passed = occupancy[:-1] * passing
        occupancy *= staying
        occupancy[1:] += passed
    return chance


@hookimpl
def varred_techniques() -> list[Technique]:
    return [Permutation()]
