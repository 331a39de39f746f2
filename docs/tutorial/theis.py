"""Drawdown around a well in a confined aquifer, by the Theis solution."""

import numpy as np
from scipy.special import exp1


def drawdown(k, ss, time, distance, rate=788.0, thickness=7.0):
    """Metres, for conductivity k in m/day, specific storage ss in 1/m, time in minutes and rate in m3/day."""
    return rate / (4 * np.pi * k * thickness) * exp1(distance**2 * ss / (4 * k * time / 1440))
