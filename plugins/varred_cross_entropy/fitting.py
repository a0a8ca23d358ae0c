"""Fit a mixture to weighted points, with as many components as they give evidence for."""

import numpy as np

from varred_core import Array
from varred_cross_entropy.mixture import Mixture, shares_and_log_sum

FEW_DIMENSIONS = 12  # up to this dimension a peak's covariance can be estimated whole


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def tamed(masses: Array, leeway: float = 1.0) -> Array:
    """Masses that sum to 1, capped so that no few rows decide the fit (Ionides 2008)."""
    positive = masses[masses > 0]
    if not len(positive):
        return masses
    capped = np.minimum(masses, leeway * positive.mean() * np.sqrt(len(positive)) / 2)
    return np.asarray(capped / capped.sum())


def least_variance_shares(mixture: Mixture, z: Array, masses: Array) -> Array:
    """The shares that minimize sum masses / q(z): the second moment of the weighted target.

    Some of the old shares stay, against what these rows have not seen.
    """
    terms = mixture.log_terms(z[masses > 0])
    largest = terms.max(axis=0)
    densities = np.exp(terms - largest) / mixture.shares[:, None]
    masses, shares = masses[masses > 0] * np.exp(largest.min() - largest), mixture.shares
    kept = min(0.1 + 3 * len(shares) / len(masses), 1.0)
    for _ in range(12):
        shares = shares * np.sqrt(densities @ (masses / (shares @ densities) ** 2))
        shares = (shares / shares.sum()).clip(1e-12)
    return np.asarray((1 - kept) * shares + kept * mixture.shares)


def cluster(z: Array, weights: Array, centres: Array) -> Array:
    """(k, n) memberships of round clusters, grown from these centres while the fit gains."""
    weights = weights / weights.sum()
    nearest = ((centres**2).sum(axis=1)[:, None] / 2 - centres @ z.T).argmin(axis=0)
    scatter = np.sqrt(weights @ ((z - centres[nearest]) ** 2).mean(axis=1))
    spread = max(scatter, 1.0) if z.shape[1] > 3 else np.clip(scatter, 0.3, 1.0)
    price = (z.shape[1] + 4) / effective_size(weights) + 0.1  # of a cluster, in log likelihood
    members, fit, misfit = _settle(z / spread, weights, centres / spread, 2)
    for _ in range(4):
        centres = _centres(z / spread, members * weights)
        # The worst-fitted point that carries some weight seeds the next cluster.
        seed = (z / spread)[np.argmax(misfit * (weights > 0.1 * weights.mean()))]
        wider = _settle(z / spread, weights, np.vstack([centres, seed]), 4)
        if wider[1] < fit + price:
            break
        members, fit, misfit = wider
    return members


def _settle(z: Array, weights: Array, centres: Array, steps: int) -> tuple[Array, float, Array]:
    """Some EM steps: the memberships, the mean log likelihood, and how badly each point fits."""
    shares = np.full(len(centres), 1 / len(centres))
    for _ in range(steps + 1):
        terms = centres @ z.T + (np.log(shares) - (centres**2).sum(axis=1) / 2)[:, None]
        members, likelihood = shares_and_log_sum(terms)
        members = members[members.sum(axis=1) >= min(2, len(z) / len(centres) / 2)]
        shares, centres = (members @ weights).clip(1e-300), _centres(z, members * weights)
    misfit = (z * z).sum(axis=1) / 2 - likelihood
    return members, float(likelihood @ weights), misfit - misfit.min()


def _centres(z: Array, masses: Array) -> Array:
    return np.asarray(masses @ z / masses.sum(axis=1, keepdims=True).clip(1e-300))


def fitted(z: Array, masses: Array, *, narrowest: float, widening: float) -> Mixture:
    """The mixture with one component for each row of the (k, n) masses.

    Estimates are shrunk by their noise: in many dimensions, the noise in a mean alone would
    multiply the weights' variance by exp(d / rows).
    """
    masses = _merged(z, masses[masses.sum(axis=1) > 1e-4 * masses.sum() / len(masses)])
    totals, dimension = masses.sum(axis=1), z.shape[1]
    masses = masses / totals[:, None]
    sizes = 1 / (masses**2).sum(axis=1, keepdims=True)
    means = masses @ z
    variances = ((masses @ z**2 - means**2) * sizes + min(narrowest, 1.0) ** 2) / sizes
    if narrowest < 0.1:  # a few rows understate a peak's width
        variances = np.where(sizes < 3, np.maximum(variances, z.var(axis=0) / 16), variances)
    if narrowest < 0.1 and dimension <= FEW_DIMENSIONS and _correlated(z, masses, means, sizes):
        centred = z - means[:, None]
        covariances = (centred * masses[:, :, None]).transpose(0, 2, 1) @ centred
        strengths, axes = np.linalg.eigh(covariances)
        spreads = np.sqrt(strengths[:, ::-1] * (1 + dimension / sizes) * widening).clip(narrowest)
        return Mixture(totals / totals.sum(), means, spreads, axes[:, :, ::-1].transpose(0, 2, 1))
    if dimension > 4:
        means = means * (1 - 2 * variances / sizes / (means**2).clip(1e-300)).clip(0)
    logs = np.log(variances.clip(1e-300))
    pooled = logs.mean(axis=1, keepdims=True)
    logs = pooled + (logs - pooled) * (1 - 8 / sizes / ((logs - pooled) ** 2).clip(1e-300)).clip(0)
    spreads = np.exp(logs / 2) * widening ** (0.5 * min(1, 6 / dimension))
    return Mixture(totals / totals.sum(), means, spreads.clip(narrowest, 4))


def _merged(z: Array, masses: Array) -> Array:
    """Components that have climbed to the same place become one."""
    if not 1 < len(masses) <= 16:
        return masses
    means = _centres(z, masses)
    variances = (_centres(z**2, masses) - means**2).clip(1e-300)
    distances = ((means[:, None] - means) ** 2 / np.minimum(variances[:, None], variances)).sum(
        axis=2
    )
    leader = (distances < 1 + z.shape[1] / 8).argmax(axis=1)
    return np.asarray((leader == np.unique(leader)[:, None]) @ masses)


def _correlated(z: Array, masses: Array, means: Array, sizes: Array) -> bool:
    for mass, mean, size in zip(masses, means, sizes[:, 0], strict=True):
        covariance = (z - mean).T * mass @ (z - mean)
        spreads = np.sqrt(covariance.diagonal())
        correlations = covariance / np.outer(spreads, spreads) - np.eye(len(mean))
        if size > 4 * len(mean) and np.abs(correlations).max() > 0.2 + 3 / np.sqrt(size):
            return True
    return False
