"""Fit a mixture to weighted points. The points are normal scores, so no fit depends on units.

Masses of shape (k, n) say how much each of n points counts for each of k components.
"""

import numpy as np

from varred_core import Array, Mixture

_FEW_DIMENSIONS = 12  # up to this dimension a peak's covariance can be estimated whole
_NEGLIGIBLE = 1e-4  # of an average component's mass
_NARROWEST_PEAK, _WIDEST = 1e-6, 4.0  # in standard deviations of the original law
_WIDENED_DIMENSIONS = 6  # past these, the volume grows no further with the widening
_ROWS_PER_VARIANCE = 4  # a whole covariance needs this many effective rows for each dimension
_MOST_NEW_CLUSTERS, _EM_STEPS = 4, 5  # in one level; later levels go on from there
_LEAST_SEED_WEIGHT = 0.1  # of the mean: a cluster on a lighter point would be dropped at once
_LEAST_GAIN = 0.1  # in mean log likelihood, of a new cluster, beyond what Akaike's rule charges
_KEPT_SHARE = 0.1  # of the old shares at least, against what one sample has not seen
_PRIOR_ROWS = 3  # the old shares also count as this many rows for each component
_LEAST_SHARE = 1e-12  # the iteration could not bring a share back from zero
_SHARE_STEPS = 12  # of a fixed-point iteration, which has all but settled by then
_LOG_VARIANCE_NOISE = 4  # over the rows: 2 in a normal law, and twice that for other tails
_CLUSTER_PARAMETERS = 4  # charged besides its centre: a share, a spread, and the pick of its seed
_SAME_PEAK = 0.1  # of a component's mass: those of separate peaks share next to none
_TINY = 1e-300  # in place of a zero that would be divided by


def effective_size(weights: Array) -> float:
    """Kish's."""
    relative = weights / (weights.max() or 1)
    return float(relative.sum() ** 2 / (relative @ relative).clip(_TINY))


def truncated(masses: Array) -> Array:
    """Masses that sum to 1, capped so that no few rows decide the fit (Ionides 2008)."""
    positive = masses[masses > 0]
    if not len(positive):
        return masses
    capped = np.minimum(masses, positive.mean() * np.sqrt(len(positive)) / 2)
    return np.asarray(capped / capped.sum())


def fit_event(
    z: Array, masses: Array, centres: Array, narrowest: float, widening: float
) -> Mixture:
    """A component for each cluster that the (n,) masses show, starting from these centres."""
    z, masses = z[masses > 0], masses[masses > 0] / masses.sum()
    return fit_diagonal(z, _clusters(z, masses, centres) * masses, narrowest, widening)


def fit_peaks(z: Array, masses: Array, widening: float) -> Mixture:
    """With whole covariances, where there are rows enough for them."""
    shares, masses, sizes = _components(masses)
    dimension = z.shape[1]
    if dimension > _FEW_DIMENSIONS or sizes.max() < _ROWS_PER_VARIANCE * dimension:
        return fit_diagonal(z, shares[:, None] * masses, _NARROWEST_PEAK, widening)
    means = masses @ z
    centred = z - means[:, None]
    variances, axes = np.linalg.eigh((centred * masses[:, :, None]).transpose(0, 2, 1) @ centred)
    # A few rows understate the narrowest directions. The widest go first, where designs are best.
    variances = variances[:, ::-1] * (1 + dimension / sizes) * _per_variance(widening, dimension)
    spreads = np.sqrt(variances.clip(_NARROWEST_PEAK**2))
    return Mixture(shares, means, spreads, axes[:, :, ::-1].transpose(0, 2, 1))


def fit_diagonal(z: Array, masses: Array, narrowest: float, widening: float) -> Mixture:
    """With independent coordinates, whose estimates are shrunk by their noise.

    Unshrunk, the noise in a mean alone would multiply the weights' variance by exp(d / rows).
    """
    shares, masses, sizes = _components(masses)
    means = masses @ z
    variances = (masses @ z**2 - means**2 + narrowest**2 / sizes).clip(_TINY)
    logs = np.log(variances)
    pooled = logs.mean(axis=1, keepdims=True)
    logs = pooled + _shrunk(logs - pooled, noise=_LOG_VARIANCE_NOISE / sizes)
    spreads = np.sqrt(np.exp(logs) * _per_variance(widening, z.shape[1]))
    usual = np.median(means, axis=1, keepdims=True)  # the many inputs of a total all lean a little
    means = usual + _shrunk(means - usual, noise=variances / sizes)
    return Mixture(shares, means, spreads.clip(narrowest, _WIDEST))


def merged(memberships: Array, masses: Array) -> Array:
    """(k, n) masses, where a component joins the heavier one that claims most of its own."""
    parts = memberships * masses
    order = np.argsort(-parts.sum(axis=1))
    parts, memberships = parts[order], memberships[order]
    for at in range(len(parts) - 1, 0, -1):
        claims = memberships[:at] @ parts[at]
        if claims.max() > _SAME_PEAK * parts[at].sum():
            into = claims.argmax()
            parts[into], parts[at] = parts[into] + parts[at], 0
            memberships[into] += memberships[at]
    return parts


def least_variance_shares(mixture: Mixture, z: Array, masses: Array) -> Array:
    """The shares that minimize the sum of masses p / q: the second moment of the weighted rows."""
    z, masses, shares = z[masses > 0], masses[masses > 0], mixture.shares
    densities = mixture.memberships(z) / shares[:, None]  # over the mixture's own
    log_weights = mixture.log_weights(z)
    masses = masses * np.exp(log_weights - log_weights.max())
    for _ in range(_SHARE_STEPS):
        shares = shares * np.sqrt(densities @ (masses / (shares @ densities) ** 2))
        shares = (shares / shares.sum()).clip(_LEAST_SHARE)
    kept = min(_KEPT_SHARE + _PRIOR_ROWS * len(shares) / len(masses), 1.0)
    return np.asarray((1 - kept) * shares + kept * mixture.shares)


def _per_variance(widening: float, dimension: int) -> float:
    return float(widening ** min(1, _WIDENED_DIMENSIONS / dimension))


def _components(masses: Array) -> tuple[Array, Array, Array]:
    """For those that matter: their shares, their masses summing to 1, and their effective sizes."""
    totals = masses.sum(axis=1)
    matters = totals > _NEGLIGIBLE * totals.mean()
    masses, totals = masses[matters] / totals[matters, None], totals[matters]
    return totals / totals.sum(), masses, 1 / (masses**2).sum(axis=1, keepdims=True)


def _shrunk(estimates: Array, noise: Array) -> Array:
    """The nonnegative garrote: an estimate whose square is under twice its noise becomes 0."""
    return np.asarray(estimates * (1 - 2 * noise / (estimates**2).clip(_TINY)).clip(0))


def _clusters(z: Array, weights: Array, centres: Array) -> Array:
    """(k, n) memberships of clusters of unit spread, added to while the likelihood gains."""
    price = (z.shape[1] + _CLUSTER_PARAMETERS) / effective_size(weights) + _LEAST_GAIN
    members, likelihoods = _expectation_maximization(z, weights, centres)
    carries_weight = weights > _LEAST_SEED_WEIGHT * weights.mean()
    for _ in range(_MOST_NEW_CLUSTERS):
        # The worst-fitted point seeds the next cluster.
        seed = z[np.argmin(np.where(carries_weight, likelihoods, np.inf))]
        centres = np.vstack([_centres(z, members * weights), seed])
        more_members, more_likelihoods = _expectation_maximization(z, weights, centres)
        if (more_likelihoods - likelihoods) @ weights < price:
            break
        members, likelihoods = more_members, more_likelihoods
    return members


def _expectation_maximization(z: Array, weights: Array, centres: Array) -> tuple[Array, Array]:
    """The memberships and each point's log likelihood. A cluster of under two points is dropped."""
    shares, rough = np.full((len(centres), 1), 1 / len(centres)), z.T.astype(np.float32)
    summands = np.column_stack([np.ones(len(z)), weights, weights[:, None] * z])
    for _ in range(_EM_STEPS if len(centres) > 1 else 2):  # a lone one is settled by its first
        terms = centres.astype(np.float32) @ rough  # single precision is enough for a fit
        terms += (np.log(shares) - np.vecdot(centres, centres)[:, None] / 2).astype(np.float32)
        terms -= (largest := terms.max(axis=0))
        totals = np.exp(terms, out=terms).sum(axis=0)
        members = (terms / totals).astype(float)
        sums = members @ summands
        is_kept = sums[:, 0] >= min(2, len(z) / len(centres) / 2)
        shares = np.maximum(sums[is_kept, 1:2], _TINY)
        centres = sums[is_kept, 2:] / shares
    return members[is_kept], largest + np.log(totals) - np.vecdot(z, z) / 2


def _centres(z: Array, masses: Array) -> Array:
    return np.asarray(masses @ z / masses.sum(axis=1, keepdims=True).clip(_TINY))
