"""Search for the lattice plugin's generating vector, and print it.

Component by component, it keeps the worst-case error in a weighted Korobov space as near as it can
to the best possible one at every power of two at once (Cools, Kuo and Nuyens 2006). The odd
numbers modulo 2^m are +-5^k, so the errors of all candidates come from one FFT for each level.
"""

import numpy as np

LEVELS, FIRST_LEVEL, DIMENSION = 22, 5, 32


def kernel(x):
    """Between the kernels of smoothness 1 and 2: kinks matter as well as smooth functions."""
    first = 2 * np.pi**2 * (x * x - x + 1 / 6)
    second = 2 * np.pi**4 / 3 * (1 / 30 - (x * (1 - x)) ** 2)
    return 0.05 * first + 0.95 * second


def search():
    n = 2**LEVELS
    powers = np.ones(n // 4, np.int64)
    for level in range(LEVELS - 2):
        powers[2**level : 2 ** (level + 1)] = powers[: 2**level] * pow(5, 2**level, n) % n
    products, vector = np.ones(n), []
    for coordinate in range(DIMENSION):
        weight = 0.15 / (1 + coordinate / 4)
        best = 1 if not vector else int(powers[regrets(products, powers, weight).argmin()])
        vector.append(best)
        products *= 1 + weight * kernel(np.arange(n) * best % n / n)
    return vector


def regrets(products, powers, weight):
    """For each candidate, how far its error is from the best candidate's, over the levels."""
    n = len(products)
    fixed = np.array([0, n // 2])
    sums = np.full(1, (products[fixed] * (1 + weight * kernel(fixed / n))).sum())
    regret = np.zeros(1)
    for level in range(2, LEVELS + 1):
        size = 2**level
        units = powers[: size // 4] % size
        held, factors = products[units * (n // size)], 1 + weight * kernel(units / size)
        correlation = np.fft.irfft(
            np.fft.rfft(factors) * np.fft.rfft(held).conj(), max(len(units), 2)
        )
        new = correlation if len(units) > 1 else held * factors
        sums, regret = np.resize(sums, len(units)) + 2 * new, np.resize(regret, len(units))
        if level >= FIRST_LEVEL:
            errors = np.maximum(sums / size - 1, 1e-15)
            regret += np.log(errors / errors.min()) ** 2
    return regret


if __name__ == "__main__":
    print(search())
