"""Fit a mixture to weighted points, with as many components as they give evidence for."""

import numpy as np

from varred_core import Array
from varred_cross_entropy.mixture import Mixture, log_sum

MOST_COMPONENTS = 128
_FULL_COVARIANCE = 12  # up to this dimension a peak's covariance can be estimated whole


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def cluster(z: Array, weights: Array, centres: Array, spread: float) -> Array:
    """(k, n) memberships of round clusters, grown from these centres while the fit clearly gains."""
    weights = weights / weights.sum()
    price = (z.shape[1] + 4) / effective_size(weights) + 0.1  # of a cluster, in log likelihood
    members, fit, misfit = _settle(z / spread, weights, centres / spread, 2)
    for _ in range(4):
        centres = _centres(z / spread, members * weights)
        # The worst-fitted point that carries some weight seeds the next cluster.
        seed = (z / spread)[np.argmax(misfit * (weights > 0.1 * weights.mean()))]
        wider = _settle(z / spread, weights, np.vstack([centres, seed]), 4)
        if wider[1] < fit + price or len(centres) >= MOST_COMPONENTS:
            break
        members, fit, misfit = wider
    return members


def _settle(z: Array, weights: Array, centres: Array, steps: int) -> tuple[Array, float, Array]:
    """Some EM steps: the memberships, the mean log likelihood, and how badly each point fits."""
    shares = np.full(len(centres), 1 / len(centres))
    for _ in range(steps + 1):
        terms = centres @ z.T + (np.log(shares) - (centres**2).sum(axis=1) / 2)[:, None]
        likelihood = log_sum(terms)
        members = np.exp(terms - likelihood)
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
    totals, dimension = masses.sum(axis=1), z.shape[1]
    masses = masses / totals[:, None]
    sizes = 1 / (masses**2).sum(axis=1, keepdims=True)
    means = masses @ z
    variances = ((masses @ z**2 - means**2) * sizes + 1.0) / sizes
    if narrowest < 0.5 and dimension <= _FULL_COVARIANCE and _correlated(z, masses, means, sizes):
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


def _correlated(z: Array, masses: Array, means: Array, sizes: Array) -> bool:
    for mass, mean, size in zip(masses, means, sizes[:, 0], strict=True):
        covariance = (z - mean).T * mass @ (z - mean)
        spreads = np.sqrt(covariance.diagonal())
        correlations = covariance / np.outer(spreads, spreads) - np.eye(len(mean))
        if size > 4 * len(mean) and np.abs(correlations).max() > 0.2 + 3 / np.sqrt(size):
            return True
    return False
