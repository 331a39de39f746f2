"""Drawdown around a well in a leaky aquifer, by the solution of Hantush and Jacob."""

import numpy as np

NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)


def drawdown(k, ss, c, time, distance, rate=788.0, thickness=7.0):
    """As in theis.py, under a layer through which water leaks against a resistance of c days."""
    u, leak = distance**2 * ss / (4 * k * time / 1440), distance**2 / (4 * k * thickness * c)
    # The well function is the integral of exp(-y - leak / y) over log y, from y = u on.
    half = np.log(1 + 40 / u) / 2
    y = u * np.exp(np.multiply.outer(NODES + 1, half))
    return rate / (4 * np.pi * k * thickness) * half * (WEIGHTS @ np.exp(-y - leak / y))
