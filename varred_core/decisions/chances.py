"""How the chance of a wrong answer is shared out, so that a sweep may stop at any look.

With k scenarios and q requirements, passing over the best needs one of k + q claims to fail: for
each rival, that it meets a requirement which it breaks, or that it is nearer to the best than it
is; and for the best, that it breaks a requirement. A claim about a requirement gets an equal part
of 1 - confidence. But only a rival that is just the indifference behind is likely to pass for the
best: a nearer one is a good pick, and a farther one is not mistaken for it. So the comparisons
share theirs among as many such rivals as the rows suggest, after Andrews and Soares (2010).

A claim spends its part over the looks (Lan and DeMets 1983):

    by size        4 / ((r + 3) (r + 4))   where the rows have grown by half r - 1 times
    by precision   p / 6                   where p = indifference / (z stderr), up to 1

These add up to more than 1, since looks at nearly the same rows mostly err together: a walk that is
looked at whenever it has grown by a fifth first passes a level at about a third of the looks at
which it is past it (Siegmund 1985). The standard error says nothing of which scenario leads.
"""

import math
from dataclasses import dataclass

from scipy import special

GROWTH = 1.2
"""Of the rows, from one look to the next. The shares below hold for no finer looks."""

_EARLY_LOOKS, _SIZE_STEP = 4, 1.5  # so many steps of that factor share half of the chance
_BY_PRECISION, _BY_SIZE = 1 / 6, 0.1
"""Of a comparison's chance. The second serves gaps that dwarf the indifference, and so show long
before p = 1."""

_LEAST_LIKELIHOOD = 2 / 3
"""What `as_rival` comes to, on average, for a scenario that is just the indifference behind."""


@dataclass(frozen=True)
class Chances:
    """Those of one look."""

    total: float
    claims: int
    growth: float
    """Its rows over those of the first look."""
    indifference: float | None

    @property
    def of_a_requirement(self) -> float:
        return self._by_size / self.claims

    def of_a_difference(self, stderr: float, other_claims: float) -> float:
        if self.indifference is None or math.isnan(stderr):
            return self.of_a_requirement
        claims = min(1 + other_claims, self.claims)
        deciding = _BY_PRECISION * self.total / claims
        reach = -float(special.ndtri(deciding)) * stderr
        precision = self.indifference / max(reach, self.indifference)
        return deciding * precision + _BY_SIZE * self._by_size / claims

    def as_rival(self, behind: float, stderr: float) -> float:
        """How many claims a scenario stands for, by how likely it is to be just so far behind."""
        if self.indifference is None or not 0 < stderr < math.inf:
            return 1.0
        score = (behind - self.indifference) / stderr
        return math.exp(-score * score / 2) / _LEAST_LIKELIHOOD

    @property
    def _by_size(self) -> float:
        place = _EARLY_LOOKS + math.log(max(self.growth, 1), _SIZE_STEP)
        return self.total * _EARLY_LOOKS / (place * (place + 1))
