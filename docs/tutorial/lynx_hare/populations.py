"""Hares and lynxes by the Lotka-Volterra equations."""

import numpy as np
from scipy.integrate import odeint


def populations(alpha, beta, gamma, delta, hare0, lynx0, year, start):
    """Thousands of pelts in each `year`, from hare0 and lynx0 in the year `start`."""

    def slopes(logarithms, _):
        hare, lynx = np.exp(logarithms)
        return alpha - beta * lynx, delta * hare - gamma

    path = odeint(slopes, np.log([hare0, lynx0]), [start, *year], rtol=1e-9, atol=1e-9, mxstep=5000)
    hare, lynx = np.exp(path[1:].T)
    return {"hare": hare, "lynx": lynx}
