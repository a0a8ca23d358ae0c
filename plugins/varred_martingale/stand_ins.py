"""Choose the stand-in stock and queues for a target, each to follow what the others leave."""

from collections.abc import Sequence

import numpy as np

from varred_core import Array
from varred_martingale.chains import Chain
from varred_martingale.draws import MOST_STEPS, Draws, Feature, Inflow, steps_for
from varred_martingale.queues import QueueSearch
from varred_martingale.remainders import Remainder, is_worthwhile
from varred_martingale.sources import TabledSource
from varred_martingale.stocks import best_stock
from varred_martingale.sums import FEW_WAVES, Sums

_MOST_QUEUES = 3
_SEARCHED_STEPS = 2**17
"""Steps times rows in the search for a queue: about a millisecond a trial."""
_STOCK_STEPS = 2**13
"""The same for a stock, whose search makes hundreds of trials."""
_ROWS_PER_WEIGHT, _LEAST_STOCK_ROWS = 12, 60
"""With fewer, a search follows the noise."""
_DELAY_MATTERS = 200
"""Steps. On a longer path, one draw more or less changes little."""
_STOCK_PARAMETERS = 10
"""Three slopes, and the best of some two hundred limits, which overfits as seven more would."""
_START_PARAMETERS = 3
"""The same for the best of a queue's starts."""
_WORTH_A_QUEUE = 1e-4
"""Per step, the share of the variance that must be left for a further queue to be looked for."""


def stand_ins(
    draws: Draws, target: Array, leading: Sequence[TabledSource], known: Sequence[Feature]
) -> list[Chain]:
    """`leading` are the sources that matter, most first; `known` are sure to be in the fit."""
    if not leading:
        return []
    draws = draws.first(_SEARCHED_STEPS // steps_for(leading[0]))
    target = target[: len(draws.batch)]
    sources = leading[: max(len(target) // _ROWS_PER_WEIGHT, 1)]
    features = [*map(Sums, sources), *known[: len(sources)]]
    columns = np.column_stack([draws.columns(feature)[:, 0] for feature in features])
    stocks = _stocks(draws, target, sources, columns)
    columns = np.hstack([columns, *map(draws.columns, stocks)])
    return stocks + _queues(draws, target, sources, columns, has_stock=bool(stocks))


def _stocks(
    draws: Draws, target: Array, sources: Sequence[TabledSource], known: Array
) -> list[Chain]:
    """One stock at most, drained by the most influential source whose draws are amounts."""
    demand = next((source for source in sources if source.variation), None)
    if demand is None or demand.length > MOST_STEPS:
        return []
    count = min(len(target), max(_STOCK_STEPS // demand.length, _LEAST_STOCK_ROWS))
    remainder = Remainder(target[:count], known[:count])
    stock, left = best_stock(draws.first(count), Inflow(demand, demand.length), remainder)
    return [stock] if is_worthwhile(left, count, _STOCK_PARAMETERS) else []


def _queues(
    draws: Draws, target: Array, sources: Sequence[TabledSource], known: Array, *, has_stock: bool
) -> list[Chain]:
    """The first columns of `known` are the sources' sums."""
    sums = known[:, : len(sources)]
    slopes = np.linalg.lstsq(sums - sums.mean(axis=0), target)[0]
    slopes /= np.sqrt([source.length for source in sources])
    if not slopes.any():
        return []
    slopes /= np.abs(slopes).max()
    every_shape = len(sources[0].shapes)
    shapes = every_shape if len(target) >= every_shape * len(sources) * _ROWS_PER_WEIGHT else 1
    searches = [QueueSearch(draws, inflows, shapes) for inflows in _inflows(sources, slopes > 0)]
    steps, parameters = steps_for(sources[0]), shapes * len(sources) + _START_PARAMETERS
    queues: list[Chain] = []
    while len(queues) < min(_MOST_QUEUES, MOST_STEPS / steps):
        remainder = Remainder(target, known)
        if (queues or has_stock) and remainder.share < _WORTH_A_QUEUE * steps:
            break
        starts = {search: search.start(_guesses(slopes), remainder) for search in searches}
        trials = {search: search.refine(start, remainder) for search, start in starts.items()}
        best = min(trials, key=lambda search: trials[search].left)
        if not is_worthwhile(trials[best].left, len(target), parameters):
            break
        queues.append(best.chain(trials[best]))
        known, searches = np.hstack([known, draws.columns(queues[-1])[:, :FEW_WAVES]]), [best]
    return queues


def _inflows(sources: Sequence[TabledSource], adds_work: Array) -> list[list[Inflow]]:
    """The sources in step; and, where one draw makes a difference, with the work one behind."""
    steps = steps_for(sources[0])
    in_step = [Inflow(source, steps) for source in sources]
    if steps > _DELAY_MATTERS or adds_work.all() or not adds_work.any():
        return [in_step]
    delays = adds_work.astype(int).tolist()
    return [in_step, [Inflow(s, steps, delay) for s, delay in zip(sources, delays, strict=True)]]


def _guesses(slopes: Array) -> list[Array]:
    """All the sources at once, either way round; and each that adds work against all that drain."""
    drains = np.minimum(slopes, 0)
    stations = drains + np.eye(len(slopes))[slopes > 0] * np.linalg.norm(drains)
    return [slopes, -slopes, *(stations if drains.any() else [])]
