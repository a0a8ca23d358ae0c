"""The P90 of a building's cost, whose items tend to overrun together."""

from scipy import stats

from varred_core import Problem, Quantile


def three_point(low, likely, high):
    return stats.triang((likely - low) / (high - low), low, high - low)


def cost(ground, frame, services, fee):
    return {"cost": (ground + frame + services) * (1 + fee)}


problem = Problem(
    cost,
    {
        "ground": three_point(200, 260, 480),
        "frame": three_point(900, 1000, 1400),
        "services": three_point(400, 450, 700),
        "fee": 0.08,
    },
    correlation={("ground", "frame"): 0.5, ("frame", "services"): 0.6},
    target=[Quantile("cost", 0.9), "cost"],
)
