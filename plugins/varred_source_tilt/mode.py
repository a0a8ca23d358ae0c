"""One way to the event: a mixture over windows in which the sources lean, and its fit by EM."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from varred_core import Array, Segment
from varred_source_tilt.tilts import UNTILTED, Shifted, Tilt, fitted, widened
from varred_source_tilt.windows import Windows

_ITERATIONS = 8  # of EM; the next level goes on from there
_PACE_FACTORS = 0.6, 0.8, 1.25, 1.6  # tried at each level, so they compound
_MOST_PACED, _MOST_SCOUTED = 6, 8  # sources, the busiest: each costs fits or rows
_WORTH_TILTING = 3.0  # in log likelihood: two idle parameters gain this once in twenty fits
_PLAIN_SHARE = 1 / 16  # it bounds the weights
_BLURRED_SHARE, _SWAPPED_SHARE, _OPENING_SHARE = 1 / 2, 1 / 8, 1 / 16
"""For paths of other lengths and starts."""
_BLUR = 0.6  # from one range of lengths to the next: pilots see too few quick and slow events
_IDLE = 0.001  # a family with a smaller share is not worth its arithmetic
_TINY = 1e-300


@dataclass(frozen=True)
class Mode:
    windows: Windows
    tilts: Sequence[Tilt]
    """One for each source."""
    shares: Array
    """Of each family of windows."""
    used: Array | float = np.inf
    """How many draws each source made, on average, in the rows of the last fit."""

    @classmethod
    def plain(cls, sources: Sequence[Segment]) -> "Mode":
        windows = Windows.over(sources)
        families = 2 * windows.ranges
        return cls(windows, [UNTILTED] * len(sources), np.full(families, 1 / families))

    def draw(self, picks: Array, z: Array) -> Array:
        """Tilt (n, d) normal scores, each row over the window that its uniform picks."""
        picked = np.cumsum(self._window_shares())[:-1].searchsorted(picks)
        first, past = (bound[picked] for bound in self.windows.bounds)
        z = z.copy()
        for index, (source, tilt) in enumerate(zip(self.windows.sources, self.tilts, strict=True)):
            columns = np.arange(source.start, source.start + source.width)
            inside = (first[:, [index]] <= columns) & (columns < past[:, [index]])
            z[:, source.columns][inside] = tilt.move(z[:, source.columns][inside])
        return z

    def log_ratio(self, z: Array) -> Array:
        """(n,): the log of the sum, over the windows, of share times likelihood ratio."""
        return self._posterior(self._log_ratios(z))[1]

    def lengths(self) -> Array:
        """(s,): how many draws of each source are tilted, on average."""
        first, past = self.windows.bounds
        return np.asarray(np.minimum(self._window_shares() @ (past - first), self.used))

    def direction(self) -> Array:
        """(s,): a unit vector of how far each source leans in all; zeros if none does."""
        leans = np.array([tilt.mean for tilt in self.tilts]) * np.sqrt(self.lengths())
        return np.asarray(leans / (np.linalg.norm(leans) or 1))

    def scouts(self, distance: float) -> Iterator["Mode"]:
        """Each of the busiest sources tilted alone, each way, by so many deviations in all."""
        even = replace(self, windows=Windows.over(self.windows.sources))
        for source in _busiest(even.windows.sources)[:_MOST_SCOUTED]:
            shift = distance / np.sqrt(max(even.lengths()[source], 1))
            for mean in shift, -shift:
                tilts = [
                    Shifted(mean) if at == source else UNTILTED for at in range(len(self.tilts))
                ]
                yield replace(even, tilts=tilts)

    def refitted(self, z: Array, counts: Array) -> "Mode":
        """The most likely proposal for rows that each count as so many."""
        fit, sources = self.mixed(np.ones_like(self.shares), 1 / 2), self.windows.sources
        for iteration in range(_ITERATIONS):
            log_ratios = fit._log_ratios(z)
            if iteration == _ITERATIONS // 2:
                fit = fit._repaced(log_ratios, counts)
            parts = fit._posterior(log_ratios)[0] * counts
            tilted = fit.windows.spread(parts).T
            fits = [fitted(source, z, tilted) for source in sources]
            shares = np.bincount(fit.windows.families, parts.sum(axis=1)) / counts.sum()
            fit = replace(fit, tilts=[tilt for tilt, _ in fits], shares=shares)
        tilts = [tilt if gain > _WORTH_TILTING else UNTILTED for tilt, gain in fits]
        used = [counts @ np.isfinite(z[:, source.columns]).sum(axis=1) for source in sources]
        return replace(fit, tilts=tilts, used=np.array(used) / counts.sum())

    def mixed(self, shares: Array, part: float) -> "Mode":
        return replace(self, shares=(1 - part) * self.shares + part * shares / shares.sum())

    def defended(self) -> "Mode":
        """With some rows for an event that starts at another time, or lasts longer or less."""
        count = self.windows.ranges
        family = np.arange(2 * count)
        blur = _BLUR ** np.abs(family[:count] - family[:count, None])
        wide = replace(self, tilts=list(map(widened, self.tilts, self.lengths())))
        blurred = wide.mixed((self.shares.reshape(2, count) @ blur).ravel(), _BLURRED_SHARE)
        return (
            blurred.mixed(np.roll(blurred.shares, count), _SWAPPED_SHARE)
            .mixed(family < count, _OPENING_SHARE)
            .mixed(family == 0, _PLAIN_SHARE)
        )

    def pruned(self) -> "Mode":
        shares = np.where(self.shares > _IDLE, self.shares, 0)
        windows = self.windows[shares[self.windows.families] > 0]
        return replace(self, windows=windows, shares=shares / shares.sum())

    def _window_shares(self) -> Array:
        families = self.windows.families
        return np.asarray(self.shares[families] / np.bincount(families)[families])

    def _log_ratios(self, z: Array) -> Array:
        """(d, n): of each draw's tilted density to its own."""
        log_ratios = np.zeros(z.shape)
        for source, tilt in zip(self.windows.sources, self.tilts, strict=True):
            log_ratios[:, source.columns] = tilt.log_ratio(z[:, source.columns])
        log_ratios[np.isnan(z)] = 0
        return log_ratios.T

    def _posterior(self, log_ratios: Array) -> tuple[Array, Array]:
        """Each window's (w, n) part in a row's density ratio, and the (n,) log of that ratio."""
        terms = self.windows.sums(log_ratios)
        terms += np.log(self._window_shares().clip(_TINY))[:, None]
        largest = terms.max(axis=0)
        terms -= largest
        total = np.exp(terms, out=terms).sum(axis=0)
        terms /= total
        return terms, largest + np.log(total)

    def _repaced(self, log_ratios: Array, counts: Array) -> "Mode":
        """On the way to a rare event, one source may run well ahead of another."""
        best = self
        for source in _busiest(self.windows.sources)[1:_MOST_PACED]:
            rivals = [best]
            for factor in _PACE_FACTORS:
                paces = best.windows.paces.copy()
                paces[source] *= factor
                rivals.append(replace(best, windows=replace(best.windows, paces=paces)))
            best = max(rivals, key=lambda rival: float(rival._posterior(log_ratios)[1] @ counts))
        return best


def _busiest(sources: Sequence[Segment]) -> Array:
    return np.argsort([-(source.draws or source.width) for source in sources], kind="stable")
