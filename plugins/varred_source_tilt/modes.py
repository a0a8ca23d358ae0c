"""A proposal for each way in which the event can come about."""

from dataclasses import dataclass, replace

import numpy as np

from varred_core import Array
from varred_source_tilt.mode import Mode

FEWEST_ROWS = 8
"""For a fit."""

_MOST_MODES = 6  # each takes an even share of the rows
_LEAST_HIT_RATE = 0.02  # of a mode's rows: with fewer in the event, it is no way there
_STRENGTHS = 0.85, 1.12  # times the fitted tilt
_ALIKE = 0.7  # the cosine of 45 degrees
_MOST_FITTED = 300  # rows, the heaviest: a fit's time goes by their number
_LEAST_LOG = -100.0  # of a row's relative weight, so that none vanishes
_HELD_VALUES = 2**17  # densities are summed in pieces that stay in the processor's cache


@dataclass(frozen=True)
class Modes:
    """They share the rows evenly, so that one which lags at a level is not lost."""

    members: tuple[Mode, ...]

    @property
    def windows(self) -> int:
        return sum(len(mode.windows) for mode in self.members)

    def defended(self) -> "Modes":
        return Modes(tuple(mode.defended() for mode in self.members))

    def bracketed(self) -> "Modes":
        """Each a little weaker and a little stronger.

        Too strong a tilt gives the slow events great weights, and too weak a tilt the quick ones.
        """
        return Modes(
            tuple(
                replace(mode, tilts=[tilt.times(strength) for tilt in mode.tilts])
                for mode in self.members
                for strength in _STRENGTHS
            )
        )

    def pruned(self) -> "Modes":
        return Modes(tuple(mode.pruned() for mode in self.members))

    def draw(self, picks: Array, z: Array) -> Array:
        """Tilt (n, d) normal scores. Each row's uniform picks a mode, and then a window."""
        picked, within = np.divmod(picks * len(self.members), 1)
        z = z.copy()
        for index, mode in enumerate(self.members):
            rows = picked == index
            z[rows] = mode.draw(within[rows], z[rows])
        return z

    def log_weights(self, z: Array) -> Array:
        log_ratios = self._log_ratios(z)
        return np.asarray(np.log(len(log_ratios)) - np.logaddexp.reduce(log_ratios))

    def with_scouts(self, distance: float) -> "Modes":
        return Modes((*self.members, *self.members[0].scouts(distance)))

    def refitted(self, z: Array, log_weights: Array, drawn: int) -> "Modes":
        """Each mode learns from those of the elite z, among so many rows, that it explains best.

        The first, which climbed there, stays. Another goes if it hardly ever gets there, or is like
        one that explains more.
        """
        owners = self.defended()._log_ratios(z).argmax(axis=0)
        masses = np.bincount(owners, np.exp(log_weights - log_weights.max()), len(self.members))
        fits: list[Mode] = []
        for index in [0, *(1 + np.argsort(-masses[1:]))]:
            rows = np.flatnonzero(owners == index)
            is_idle = len(rows) < _LEAST_HIT_RATE * drawn / len(self.members)
            if fits and (is_idle or len(fits) == _MOST_MODES):
                continue
            counts, fit = _counts(log_weights[rows]), self.members[index]
            if len(rows) >= FEWEST_ROWS:
                heaviest = np.argsort(-counts)[:_MOST_FITTED]
                fit = fit.refitted(z[rows[heaviest]], counts[heaviest])
            if all(fit.direction() @ kept.direction() < _ALIKE for kept in fits):
                fits.append(fit)
        return Modes(tuple(fits))

    def _log_ratios(self, z: Array) -> Array:
        """(modes, n)."""
        rows = max(_HELD_VALUES // (self.windows + z.shape[1]), FEWEST_ROWS)
        pieces = np.split(z, range(rows, len(z), rows))
        return np.hstack([[mode.log_ratio(piece) for mode in self.members] for piece in pieces])


def _counts(log_weights: Array) -> Array:
    """What each row counts as: its weight, scaled so that they sum to the effective rows."""
    weights = np.exp((log_weights - log_weights.max()).clip(_LEAST_LOG))
    return np.asarray(weights * weights.sum() / (weights @ weights))
