"""Models of which every question is asked. Each takes independent inputs, by name."""

import numpy as np
from scipy import stats


def between(low, high):
    return stats.uniform(low, high - low)


def wing_weight(area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint):
    """Forrester, Sobester and Keane's (2008) light aircraft wing."""
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loads = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loads + area * paint


def ishigami(a, b, c):
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def g_function(**inputs):
    pairs = zip(inputs.values(), [0, 1, 4.5, 9, 99, 99, 99, 99], strict=True)
    return np.prod([(np.abs(4 * u - 2) + weight) / (1 + weight) for u, weight in pairs], axis=0)


def overtopping(flow, friction, bed, slope, dyke):
    """How far a river stands above its dyke."""
    return bed + (flow / (300 * friction * np.sqrt(slope))) ** 0.6 - dyke


def voltage(lower, upper, feedback, collector, gain):
    """The midpoint of a push-pull circuit."""
    base, load = 12 * upper / (lower + upper), gain * (collector + 9)
    return ((base + 0.74) * load + 11.35 * feedback) / (load + feedback)


def last_crew(first, second, third, handover):
    """A kink wherever two crews tie."""
    return np.maximum(np.maximum(first, second + 0.5 * handover), third) + handover


def tariff(use, price, peak):
    """A jump: past a limit, a surcharge."""
    return use * price + 15 * (use + 5 * peak > 118) + 2 * peak


def claim(size, inflation, cover):
    """A long tail."""
    return size * (1 + inflation) ** 5 * cover


def checkers(a, b, c, d):
    """Nothing but interplay, with jumps."""
    return np.sign(a - 0.4) * np.sign(b - 0.55) * (1 + c) + 0.5 * d


TUNING = {
    "wing weight": (
        wing_weight,
        {
            "area": between(150, 200),
            "fuel": between(220, 300),
            "aspect": between(6, 10),
            "sweep": between(-10, 10),
            "pressure": between(16, 45),
            "taper": between(0.5, 1),
            "thickness": between(0.08, 0.18),
            "load": between(2.5, 6),
            "gross": between(1700, 2500),
            "paint": between(0.025, 0.08),
        },
    ),
    "ishigami": (ishigami, dict.fromkeys("abc", between(-np.pi, np.pi))),
    "g-function": (g_function, dict.fromkeys("abcdefgh", stats.uniform())),
    "last crew": (
        last_crew,
        {
            "first": stats.gamma(9),
            "second": stats.norm(8, 2),
            "third": between(5, 13),
            "handover": stats.expon(),
        },
    ),
    "tariff": (
        tariff,
        {"use": stats.norm(100, 12), "price": between(0.8, 1.2), "peak": stats.expon()},
    ),
}
HELD_BACK = {
    "overtopping": (
        overtopping,
        {
            "flow": stats.gamma(4, scale=300),
            "friction": stats.lognorm(0.2, scale=30),
            "bed": stats.triang(0.5, 49, 2),
            "slope": between(6e-4, 1.2e-3),
            "dyke": between(54, 56),
        },
    ),
    "voltage": (
        voltage,
        {
            "lower": between(50, 150),
            "upper": between(25, 70),
            "feedback": between(0.5, 3),
            "collector": between(0.25, 1.2),
            "gain": between(50, 300),
        },
    ),
    "claim": (
        claim,
        {
            "size": stats.lognorm(0.8),
            "inflation": stats.norm(0.03, 0.02),
            "cover": stats.beta(5, 2),
        },
    ),
    "checkers": (checkers, dict.fromkeys("abcd", stats.uniform())),
}
