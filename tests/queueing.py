"""Exact waits in a queue with one server and exponential times, which starts empty."""

import numpy as np
from scipy import stats


def exact_waits(customers, load):
    """The mean wait of each customer, in mean gaps between arrivals. The first waits for nothing.

    By Spitzer's identity it is the sum over j of E (S_j - A_j)^+ / j, for sums S_j and A_j of j
    services and j gaps. S_j / load + A_j is a gamma, and the share of each in it a beta.
    """
    j, even = np.arange(1, customers), 1 / (1 + load)
    excesses = load * stats.beta.sf(even, j + 1, j) - stats.beta.sf(even, j, j + 1)
    return np.r_[0, excesses.cumsum()]
