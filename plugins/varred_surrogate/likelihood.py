"""The widths and amplitudes under which the training rows are most likely.

    K = sum_c amplitude_c K_c,   deviance = y' K^-1 y + log det K

It takes Newton steps in their logarithms, with the average information in place of the Hessian.
That costs little more than the gradient, and a few steps are enough. Gilmour, Thompson and Cullis
(1995).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from varred_core import Array
from varred_surrogate.bumps import SHARPNESS, blend, bumps

JITTER = 1e-11
"""The least noise, as a share of the prior variance: it keeps the equations solvable."""
_MOST_STEPS = 14
_SETTLED = 0.5
"""A fall in the deviance below this is not worth another step."""
_RATE_SPREAD, _AMPLITUDE_SPREAD = 1.5, 5.0
"""Of the priors on the logarithms, around the first guess."""
_CAUTION = 1.5
"""The gradient times this joins the curvature, so that no step is longer than its reciprocal."""


@dataclass(frozen=True)
class Likelihood:
    """Its parameters are the rates, then the amplitudes of the bumps, the grams and the noise."""

    y: Array
    positions: Array
    """(n, directions)"""
    grams: Array
    """(g, n, n): covariances that have only an amplitude to learn."""

    def maximize(self, guess: Array, ceilings: Array) -> Array:
        is_rate = np.arange(len(guess)) < self.positions.shape[1]
        spreads = np.where(is_rate, _RATE_SPREAD, _AMPLITUDE_SPREAD)
        room = np.log(ceilings / guess) / spreads
        scores: Array = np.zeros(len(guess))  # the logarithms, in spreads from the guess
        best, lowest = scores, np.inf
        for _ in range(_MOST_STEPS):
            deviance, gradient, information = self.deviance(guess * np.exp(spreads * scores))
            penalized = deviance + float(scores @ scores)
            fall = lowest - penalized
            if not fall >= 0:  # too far: go back most of the way
                scores = (scores + 2 * best) / 3
                continue
            best, lowest = scores, penalized
            if fall < _SETTLED:
                break
            gradient = gradient * spreads + 2 * scores
            free = (scores < room) | (gradient > 0)
            curvature = information * np.outer(spreads * free, spreads * free)
            curvature += np.diag(2 + _CAUTION * np.abs(gradient))
            scores = np.minimum(scores - np.linalg.solve(curvature, gradient * free), room)
        return np.asarray(guess * np.exp(spreads * best))

    def deviance(self, parameters: Array) -> tuple[float, Array, Array]:
        """Its value, gradient and average information, in the logarithms of the parameters."""
        rows, count = self.positions.shape
        x, amplitudes = self.positions * parameters[:count], parameters[count:]
        layers = np.concatenate([bumps(x, x), self.grams])
        matrix = blend(amplitudes[:-1], layers)
        matrix.flat[:: rows + 1] += amplitudes[-1] + JITTER * matrix.diagonal()
        root = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)[0]
        log_determinant = 2 * np.log(root.diagonal()).sum()
        whiten = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        inverse = whiten.T @ whiten
        a = inverse @ self.y

        # For each parameter's derivative D of K: the vector D a, and the trace of K^-1 D.
        moves = np.vstack([layers @ a, a]).T * amplitudes
        traces = layers.reshape(len(layers), -1) @ inverse.ravel()
        traces = np.append(traces, inverse.trace()) * amplitudes
        # For a rate, D[i, j] = steepness[i, j] (x[i] - x[j])^2.
        steepness = blend(-2 * SHARPNESS * amplitudes[: len(SHARPNESS)], layers[: len(SHARPNESS)])
        rate_moves = (steepness @ a)[:, None] * x**2 + steepness @ (a[:, None] * x**2)
        rate_moves -= 2 * x * (steepness @ (a[:, None] * x))
        steepness *= inverse
        rate_traces = 2 * (steepness.sum(axis=1) @ x**2 - ((steepness @ x) * x).sum(axis=0))

        moves, traces = np.hstack([rate_moves, moves]), np.append(rate_traces, traces)
        whitened = whiten @ moves
        return self.y @ a + log_determinant, traces - a @ moves, whitened.T @ whitened
