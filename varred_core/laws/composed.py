"""Laws whose quantiles take SciPy milliseconds each, but that are formulas of a few uniforms."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special, stats

from varred_core.arrays import Array, open_uniforms
from varred_core.laws.inversion import Inverse, fastest_inverse
from varred_core.laws.marginal import Classic
from varred_core.laws.points import Points
from varred_core.laws.unsteered import Drawn


class Composed(Drawn):
    """The standard draws are the uniforms, so designs still even them out."""

    uniforms_each: ClassVar[int]
    inversion_cost = 0.0

    @property
    def dimension(self) -> int:
        return self.uniforms_each * self.size

    def invert(self, points: Points) -> Array:
        return points.uniforms

    def sample(self, rng: np.random.Generator, rows: int) -> Array:
        return open_uniforms(rng, rows, self.dimension)

    def place(self, draws: Array) -> Array:
        standard = self._standard(*np.split(draws, self.uniforms_each, axis=1))
        return np.asarray(self._location + self._scale * standard)

    @property
    def draw_moments(self) -> tuple[Array, Array]:
        return np.full(self.dimension, 1 / 2), np.full(self.dimension, 1 / 12)

    @abstractmethod
    def _standard(self, *uniforms: Array) -> Array:
        """(n, size) values before `loc` and `scale`."""


class Stable(Composed):
    """Chambers, Mallows and Stuck (1976), in the parameterization that the law was given."""

    uniforms_each = 2

    def _standard(self, *uniforms: Array) -> Array:
        alpha, beta = self._shapes
        theta, w = np.pi * (uniforms[0] - 0.5), -np.log(uniforms[1])
        skew, cosine = beta * np.tan(np.pi * alpha / 2), np.cos(theta)
        with np.errstate(all="ignore"):  # each formula is used on its own side of alpha = 1
            turned = alpha * theta + np.arctan(skew)
            usual = np.sin(turned) * (np.hypot(1, skew) / cosine) ** (1 / alpha)
            usual *= (np.abs(np.cos(theta - turned)) / w) ** (1 / alpha - 1)
            lever = 1 + 2 / np.pi * beta * theta
            at_one = lever * np.tan(theta) - 2 / np.pi * beta * np.log(w * cosine / lever)
        if self._family.parameterization == "S0":
            return np.asarray(np.where(alpha == 1, at_one, usual - skew))
        log_scale = np.log(np.where(self._scale > 0, self._scale, 1))
        return np.asarray(np.where(alpha == 1, at_one + 2 / np.pi * beta * log_scale, usual))


class StudentizedRange(Composed):
    """The greatest of k normals, less the least of the others, over an independent deviation."""

    uniforms_each = 3

    def _standard(self, *uniforms: Array) -> Array:
        k, df = self._shapes
        log_top = np.log(uniforms[0]) / k
        bottom = np.exp(log_top) * -np.expm1(np.log(uniforms[1]) / (k - 1))
        ranges: Array = special.ndtri_exp(log_top) - special.ndtri(bottom)
        for degrees, chi in self._deviations.items():
            columns = df == degrees
            ranges[:, columns] *= np.sqrt(degrees) / chi(Points(uniforms[2][:, columns]))
        return ranges

    @cached_property
    def _deviations(self) -> dict[float, Inverse]:
        finite = np.unique(self._shapes[1][np.isfinite(self._shapes[1])]).tolist()
        return {df: fastest_inverse(Classic(stats.chi, (df,))) for df in finite}


class Kolmogorov(Drawn):
    """The greatest distance between n uniforms' empirical distribution and their true one."""

    def sample(self, rng: np.random.Generator, rows: int) -> Array:
        def distance(count: int) -> float:
            leads = np.sort(rng.random(count)) - np.arange(count) / count
            return float(max(leads.max(), 1 / count - leads.min()))

        distances = [[distance(int(count)) for count in self._shapes[0]] for _ in range(rows)]
        return np.asarray(self._location + self._scale * np.array(distances))


OWN_FORMULAS: dict[str, type[Drawn]] = {
    "levy_stable": Stable,
    "studentized_range": StudentizedRange,
    "kstwo": Kolmogorov,
}
