"""Targets with thresholds: where they lie, and how often two versions fall on opposite sides.

A few dozen rows of two close versions may never do that. So the chance is worked out from how dense
the outputs are at the threshold, and how far apart the versions are there.
"""

from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array
from varred_core.estimands.estimands import Estimands
from varred_core.scheduling.output_controls import misses_near
from varred_core.scheduling.versions.accounts import Account
from varred_core.scheduling.versions.pilot import JointPilot
from varred_core.scheduling.versions.term import Together, with_holes
from varred_core.statistics.target import LEAST_EVENTS, unusual_rows

_SHARE, _LEAST_ROWS, _USUAL_ROWS, _MOST_ROWS = 1 / 20, 96, 256, 2048
_IMAGINED_ROWS = 8192
_MOSTLY_EQUAL = 3 / 4
"""Versions that agree exactly in more of the rows have not shown how they differ."""


@dataclass(frozen=True)
class SuggestedOutputs:
    """A sample of the full model's outputs, as the cheapest version and the pilot suggest them."""

    sample: Array
    pilot: JointPilot

    @classmethod
    def suggested(
        cls, pilot: JointPilot, last: int, budget: float, *, omits: bool
    ) -> "SuggestedOutputs":
        account = Account(pilot.account.ledger, (pilot.rungs[last].number,), "thresholds")
        affordable = _SHARE * budget / account.cost
        affordable = max(affordable, min(2 * affordable, _LEAST_ROWS))
        rows = int(min(affordable, max(affordable / 8, _USUAL_ROWS), _MOST_ROWS))
        matched = pilot.matched
        if rows <= len(matched[0]):
            return cls(matched[0], pilot)
        batch = account.evaluator.sample(Together([pilot.rungs[last]]), rows)[0]
        own = (with_holes(batch) if omits else batch).own
        assert own is not None
        offsets, slopes = pilot.lines[last]
        cheap = offsets + slopes * own[~np.isnan(own).any(axis=(1, 2)), 0]
        rng = account.evaluator.rng("misses")
        return cls(
            cheap + misses_near(cheap, matched[last], matched[0] - matched[last], rng), pilot
        )

    def shows(self, estimands: Estimands) -> bool:
        """Whether it shows every target. A large sample need show only the first."""
        leads = estimands.leads[: 1 if len(self.sample) >= _USUAL_ROWS else None]
        return bool(self._shown(estimands)[leads].all())

    def _shown(self, estimands: Estimands) -> Array:
        """For each column: whether enough of the sample lies on each side of its threshold."""
        return np.asarray(unusual_rows(estimands.columns(self.sample)) >= LEAST_EVENTS)

    def variances(self, fine: int, coarse: int, estimands: Estimands) -> Array:
        """Of a row of one rung less another. NaN for a column that must go by its own rows."""
        rng, matched = self.pilot.account.evaluator.rng("straddles"), self.pilot.matched
        levels = rng.random(_IMAGINED_ROWS)
        outputs, gaps = np.quantile(self.sample, levels, axis=0), matched[fine] - matched[coarse]
        moved = outputs + misses_near(outputs, matched[coarse], gaps, rng)
        columns = estimands.columns(outputs)
        variances = (estimands.columns(moved) - columns).var(
            axis=0
        ) + 1 / _IMAGINED_ROWS * columns.var(axis=0)
        has_threshold = (columns == 0).any(axis=0) & self._shown(estimands)
        differ = ((gaps == 0).mean(axis=0) < _MOSTLY_EQUAL).all()
        variances = np.where(has_threshold & differ, variances, np.nan)
        for span in estimands.spans:  # a target's outlying thresholds are straddled no more often
            if np.isfinite(variances[span.start]):
                variances[span] = np.nan_to_num(variances[span], nan=np.nanmin(variances[span]))
        return variances
