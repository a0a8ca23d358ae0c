"""Find the directions, in normal scores, along which the target changes most."""

import numpy as np

from varred_core import Array, Batch, Integrand, NotApplicable, Pilot, Points

_STEP = 1e-3  # of a finite difference, in standard deviations
_MOST_GRADIENTS, _MOST_DIRECTIONS = 40, 8  # a design is very even in only its first few coordinates
_MOST_VALUES = 2**22  # of the points of all the finite differences, which are held at once
_PILOT_SHARE, _LEAST_GRADIENTS = 1 / 16, 8  # of the run; but at least the price of so many
_PLAIN_SHARE = 1 / 4  # of the pilot, for the regression; the rest is for gradients
_FEWEST_ROWS, _ROWS, _ROWS_PER_DIMENSION = 64, 512, 8  # more would hardly steady the slope
_WAVES_SIZE = 0.2  # beside the sensitivity's 1, so they decide only what the pilot leaves open
_MAIN_SHARE = 0.12  # of the sensitivity: a direction with more is worth a reflection
_NEARLY_ALL, _DOMINANT = 0.95, 0.9  # of the same: in the main directions, and in the first
_JUMP = 30  # a slope of this many of the target's deviations comes of a step across a jump


def important_directions(pilot: Pilot) -> tuple[Array, Array]:
    """Orthonormal (d, k) directions, and the share of the sensitivity in each."""
    dimension = pilot.integrand.dimension
    wanted = max(int(_PILOT_SHARE * pilot.run_size), _LEAST_GRADIENTS * dimension)
    allowance, enough = min(pilot.budget, wanted), _ROWS + _ROWS_PER_DIMENSION * dimension
    points, batch = pilot.sample(int(np.clip(_PLAIN_SHARE * allowance, _FEWEST_ROWS, enough)))
    target = _target(batch)
    gradients = _gradients(pilot, points, target, min(allowance, pilot.budget))
    rows = [gradients / np.sqrt(max(len(gradients), 1))]
    if (slope := _slope_of_jumps(points.normals, target, gradients)) is not None:
        rows.append(slope[None])
    sensitivity = np.vstack(rows)
    size = np.linalg.norm(sensitivity)
    if not size > 0 and not pilot.forced:
        raise NotApplicable("the pilot found no direction that matters")
    # Slow waves along each input stand in for whatever the pilot could not see.
    most = min(_MOST_DIRECTIONS, dimension)
    stacked = np.vstack([sensitivity / (size or 1), _WAVES_SIZE * _waves(pilot, most)])
    strengths, mixes = np.linalg.eigh(stacked @ stacked.T)
    shares, mixes = strengths[::-1] / strengths.sum(), mixes[:, ::-1]
    # Each further reflection blurs the inputs' own effects. That is harmless only where the main
    # directions leave little else, or where the inputs are normal and those effects nearly linear.
    main = min(max(int((shares > _MAIN_SHARE).sum()), 2), most)
    leaves_little = shares[:main].sum() > _NEARLY_ALL or shares[0] > _DOMINANT
    count = most if leaves_little or not reshaped(pilot.integrand) else main
    return np.linalg.qr(stacked.T @ mixes[:, :count])[0], shares[:count]


def reshaped(integrand: Integrand) -> int:
    """How many coordinates are not drawn as normal scores anyway."""
    families = (
        (part.width, part.family or getattr(part.law, "family", "norm"))
        for part in integrand.segments
    )
    return sum(width for width, family in families if family != "norm")


def _target(batch: Batch) -> Array:
    """Under a threshold the indicator is flat, but its margin is not."""
    return batch.weigh(batch.values)[:, 0] if batch.margin is None else batch.margin


def _gradients(pilot: Pilot, points: Points, target: Array, allowance: int) -> Array:
    """(m, d) finite differences at some of the pilot's points; none if they would be noise."""
    dimension = pilot.integrand.dimension
    count = min(allowance // (dimension + 1) - 1, _MOST_GRADIENTS, _MOST_VALUES // dimension**2)
    # A payoff that is mostly flat has gradients only where it is not.
    active = np.flatnonzero(target != np.median(target))[: max(count, 0)]
    if len(active) < 2 or len(np.unique(target[active])) < len(active) / 2:
        return np.empty((0, dimension))
    steps = np.vstack([np.zeros(dimension), _STEP * np.eye(dimension)])
    nearby = (points.normals[active, None] + steps).reshape(-1, dimension)
    values = _target(pilot.evaluate(Points(normals=nearby))).reshape(len(active), -1)
    gradients = (values[:, 1:] - values[:, :1]) / _STEP
    # Drop the points where a step crossed a jump, or where draws beyond the points interfered.
    smooth = np.abs(gradients).max(axis=1) < _JUMP * target.std()
    return np.asarray(gradients[smooth] * np.sqrt(np.mean(target != np.median(target))))


def _slope_of_jumps(z: Array, target: Array, gradients: Array) -> Array | None:
    """The regression slope E[z f], if it is more than the gradients can account for."""
    rows, dimension = z.shape
    centred = target - target.mean()
    if rows > 2 * dimension:
        slope = np.linalg.solve(z.T @ z, centred @ z)
        noise = (centred - z @ slope).var() * rows / (rows - dimension) ** 2
    else:
        slope, noise = centred @ z / rows, centred.var() / rows
    unexplained = slope
    if len(gradients):
        basis = np.linalg.qr(gradients.T)[0][:, : max(dimension // 2, 1)]
        unexplained = slope - basis @ (slope @ basis)
    if len(gradients) and gradients.any() and unexplained @ unexplained < 2 * dimension * noise:
        return None
    return np.asarray(slope)


def _waves(pilot: Pilot, count: int) -> Array:
    """The principal components of a random walk along each input, as rows of total length 1."""
    dimension = pilot.integrand.dimension
    spans = [segment.columns for segment in pilot.integrand.segments] or [slice(0, dimension)]
    waves = []
    for span in sorted(spans, key=lambda span: span.start - span.stop)[:count]:
        width = span.stop - span.start
        frequencies = np.arange(min(width, count))[:, None] + 0.5
        rows = np.zeros((len(frequencies), dimension))
        rows[:, span] = (
            np.cos(np.pi * frequencies * (np.arange(width) + 0.5) / (width + 0.5)) / frequencies
        )
        waves.append(rows)
    stacked = np.vstack(waves)
    return np.asarray(stacked / np.linalg.norm(stacked))
