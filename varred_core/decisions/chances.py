"""How the chance of a wrong answer is shared out, so that a sweep may stop at any look.

With k scenarios and q requirements, passing over the best needs one of k + q claims to fail: for
each rival, that it meets a requirement which it breaks, or that it is nearer to the best than it
is; and for the best, that it breaks a requirement. Each claim gets an equal part of
1 - confidence, and spends it over the looks in shares that add up to 1 (Lan and DeMets 1983):

    by number      4 / ((r + 3) (r + 4))   at look number r
    by precision   p - p'                  where p = indifference / (z stderr), up to 1

p' is p at the look before. A comparison ends at p = 1, so most of its chance is kept for the
looks that decide it. The standard error says nothing of which scenario leads.
"""

import math
from dataclasses import dataclass

from scipy import special

_EARLY_LOOKS = 4  # the first so many share half of the chance
_BY_PRECISION, _BY_NUMBER, _AT_THE_END = 0.8, 0.1, 0.1
"""Of a comparison's chance. The second serves gaps that dwarf the indifference, and so show long
before p = 1. The last is that a rival leads at p = 1, and sets z."""


@dataclass(frozen=True)
class Chances:
    """Those of one look."""

    each: float
    """Of one claim, over all looks."""
    earlier_looks: int
    growth: float
    """Its rows over those of the look before; infinite at the first."""
    indifference: float | None

    @property
    def by_number(self) -> float:
        place = self.earlier_looks + _EARLY_LOOKS
        return self.each * _EARLY_LOOKS / (place * (place + 1))

    def of_a_difference(self, stderr: float) -> float:
        step = 1 - 1 / math.sqrt(self.growth)
        if self.indifference is None or not step > 0 or math.isnan(stderr):
            return self.by_number
        reach = -float(special.ndtri(_AT_THE_END * self.each)) * stderr
        precision = self.indifference / max(reach, self.indifference)
        return _BY_PRECISION * self.each * precision * step + _BY_NUMBER * self.by_number
