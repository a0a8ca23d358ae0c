"""Problems for the speed benchmark that no tuning has seen. Each has an exact answer."""

import math

import numpy as np
from scipy import integrate, special, stats

from tests.benchmarks.problems import Entry, normals
from varred_core import Problem


def heat_loss():
    """Through a wall of two layers. The answer is by Gauss's rule, and the model is analytic."""

    def watts(area, drop, inner, outer, first, second):
        return area * drop**1.25 / (1 / inner + 0.2 / first + 0.05 / second + 1 / outer)

    ranges = {
        "area": (8, 12),
        "drop": (5, 30),
        "inner": (5, 10),
        "outer": (12, 40),
        "first": (0.5, 1.4),
        "second": (0.03, 0.06),
    }
    nodes, weights = np.polynomial.legendre.leggauss(12)
    axes = [low + (high - low) * (nodes + 1) / 2 for low, high in ranges.values()]
    truth = watts(*np.ix_(*axes))
    for _ in ranges:
        truth = truth @ (weights / 2)
    inputs = {name: stats.uniform(low, high - low) for name, (low, high) in ranges.items()}
    return Entry(Problem(watts, inputs), float(truth), 3e-8)


def deepest_dip(steps=40, drift=0.08):
    """Spitzer: the mean of a walk's maximum is the sum of E[S_k^+] / k."""
    k = np.arange(1, steps + 1)
    score = -drift * np.sqrt(k)
    truth = (np.sqrt(k) * (stats.norm.pdf(score) + score * special.ndtr(score)) / k).sum()
    problem = Problem(
        lambda z: -np.minimum((z + drift).cumsum(axis=1).min(axis=1), 0), normals(steps)
    )
    return Entry(problem, truth, 4e-4)


def bonus_share(steps=24, spread=0.06, hurdle=0.05):
    """The last price, paid only if the mean log price has cleared a hurdle."""

    def payoff(z):
        log_prices = spread * z.cumsum(axis=1)
        return np.exp(log_prices[:, -1]) * (log_prices.mean(axis=1) > hurdle)

    loads = spread * np.arange(steps, 0, -1) / steps
    score = (spread * loads.sum() - hurdle) / np.linalg.norm(loads)
    truth = math.exp(steps * spread**2 / 2) * special.ndtr(score)
    return Entry(Problem(payoff, normals(steps)), truth, 5e-4)


def first_to_run_dry():
    """A mission ends with its first supply, or after 30 days."""
    tanks, cells = stats.weibull_min([2, 2.5, 3], scale=[50, 45, 40]), stats.lognorm(0.4, scale=35)

    def days(tanks, cells):
        return np.minimum(np.minimum(tanks.min(axis=1), cells), 30)

    truth = integrate.quad(lambda t: tanks.sf(t).prod() * cells.sf(t), 0, 30, epsabs=1e-12)[0]
    return Entry(Problem(days, {"tanks": tanks, "cells": cells}), truth, 2e-6)


def backlog(days=25, capacity=7, jobs=12, chance=0.55):
    """The mean backlog of a workshop, whose law is that of a Markov chain."""

    def mean_backlog(orders):
        waiting, total = np.zeros(len(orders)), 0.0
        for today in orders.T:
            waiting = np.maximum(waiting + today - capacity, 0)
            total = total + waiting
        return total / days

    law, truth = np.ones(1), 0.0
    for _ in range(days):
        law = np.convolve(law, stats.binom.pmf(np.arange(jobs + 1), jobs, chance))
        law = np.append(law[: capacity + 1].sum(), law[capacity + 1 :])
        truth += law @ np.arange(len(law)) / days
    inputs = {"orders": stats.binom(np.full(days, jobs), chance)}
    return Entry(Problem(mean_backlog, inputs), truth, 6e-4)


def weakest_cable():
    """The chance that any of three cables is weaker than their common load."""
    cables = stats.lognorm([0.1, 0.12, 0.09], scale=[100, 115, 98])
    load = stats.gumbel_r(30, 4)

    def density(x):
        return load.pdf(x) * -np.expm1(cables.logsf(x).sum())

    truth = integrate.quad(density, 20, 200, epsabs=1e-18, points=[60, 80, 100], limit=200)[0]
    inputs = {"cables": cables, "load": load}
    problem = Problem(lambda cables, load: load - cables.min(axis=1), inputs, above=0)
    return Entry(problem, truth, 1e-2)


def vibration(modes=12, limit=58):
    """The chance that the energy of a structure's modes passes a limit."""
    problem = Problem(lambda z: (z * z).sum(axis=1), normals(modes), above=limit)
    return Entry(problem, stats.chi2.sf(limit, modes), 2e-2)


def three_resonances(sharpness=90):
    centres = np.array([[0.2, 0.3, 0.7, 0.4], [0.8, 0.6, 0.25, 0.5], [0.5, 0.85, 0.55, 0.15]])
    heights, root = np.array([1, 0.6, 1.5]), math.sqrt(sharpness)

    def response(u):
        return np.exp(-sharpness * ((u[:, None] - centres) ** 2).sum(axis=2)) @ heights

    ends = special.erf(root * (1 - centres)) + special.erf(root * centres)
    truth = (math.sqrt(math.pi) / root * ends / 2).prod(axis=1) @ heights
    return Entry(Problem(response, {"u": stats.uniform(np.zeros(4))}), truth, 3e-4)


def surviving_fund(steps=24, start=3.0, drift=0.1):
    """What a fund ends with, or nothing if it ever ran out. The answer is by Nyström's method."""

    def final_reserve(z):
        reserves = start + (z + drift).cumsum(axis=1)
        return reserves[:, -1] * (reserves.min(axis=1) > 0)

    nodes, weights = np.polynomial.legendre.leggauss(300)
    levels, weights = 25 * (nodes + 1), 25 * weights
    masses = weights * stats.norm.pdf(levels - start - drift)
    for _ in range(steps - 1):
        masses = weights * (stats.norm.pdf(levels[:, None] - levels - drift) @ masses)
    return Entry(Problem(final_reserve, normals(steps)), masses @ levels, 5e-4)


def common_shock(parts=40, most=17):
    """The chance that a shared stress and their own flaws fail more parts than can be spared."""

    def failed(stress, flaws):
        return (0.6 * stress[:, None] + 0.8 * flaws > 2.6).sum(axis=1)

    def density(stress):
        each = special.ndtr((0.6 * stress - 2.6) / 0.8)
        return stats.norm.pdf(stress) * stats.binom.sf(most, parts, each)

    inputs = {"stress": stats.norm(), "flaws": stats.norm(np.zeros(parts))}
    truth = integrate.quad(density, 0, 10, epsabs=1e-15)[0]
    return Entry(Problem(failed, inputs, above=most), truth, 3e-2)


HELD_BACK = {
    build.__name__.replace("_", " "): build()
    for build in (
        heat_loss,
        deepest_dip,
        bonus_share,
        first_to_run_dry,
        backlog,
        weakest_cable,
        vibration,
        three_resonances,
        surviving_fund,
        common_shock,
    )
}
