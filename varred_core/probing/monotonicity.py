"""Does each input move the target one way only?"""

from dataclasses import dataclass

import numpy as np

from varred_core.laws.points import Points
from varred_core.probing.experiments import affordable_rows, signal
from varred_core.running.engine import Engine
from varred_core.sampling.integrand import Integrand


@dataclass(frozen=True)
class Monotonicity:
    answer: bool
    reason: str
    reversed: bool = False
    """Whether the target was seen to move both ways with one input."""


def monotonicity(integrand: Integrand, engine: Engine, needed: float) -> Monotonicity:
    """Change one coordinate of each of some points, and see which way the target moves."""
    if not integrand.dimension:
        return Monotonicity(False, "the model makes no draws that can be mirrored")
    wanted = min(np.clip(16 * integrand.dimension, 128, 512), max(needed / 40, 8))
    rows = affordable_rows(engine, integrand, wanted, 2)
    if rows < 4:
        return Monotonicity(False, "not declared, and the budget is too small to probe")
    rng, seed = engine.rng("monotone"), engine.stream("monotone pair")
    before = Points.random(rng, rows, integrand.dimension).uniforms
    probed = rng.permutation(integrand.dimension)[: max(rows // 8, 1)]
    axes, after = np.resize(probed, rows), before.copy(order="K")
    after[np.arange(rows), axes] = Points.random(rng, rows, 1).uniforms[:, 0]
    low, high = (signal(engine.evaluate(integrand, Points(u), seed)) for u in (before, after))
    moves = (high - low) * np.sign((after - before).sum(axis=1))
    noise = 1e-9 * np.ptp(low) + 1e-14 * np.abs(low).max()
    rising, falling = (set(axes[way].tolist()) for way in (moves > noise, moves < -noise))
    if both := rising & falling:
        name = _coordinate_name(integrand, min(both))
        return Monotonicity(
            False, f"raising {name} moved the target both up and down", reversed=True
        )
    if not rising | falling:
        return Monotonicity(False, f"the target did not move in {rows} probes")
    return Monotonicity(True, f"in {rows} probes, each input moved the target one way only")


def _coordinate_name(integrand: Integrand, axis: int) -> str:
    segment = next(
        each for each in integrand.segments if each.start <= axis < each.start + each.width
    )
    if segment.family:
        return f"a draw at {segment.name}"
    return segment.name if segment.width == 1 else f"{segment.name}[{axis - segment.start}]"
