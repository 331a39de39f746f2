"""Writes the tutorial's synthetic measurements."""

from pathlib import Path

import numpy as np
from theis import drawdown

time, distance = np.tile(np.geomspace(1, 800, 15).round(1), 2), np.repeat([25.0, 80.0], 15)
measured = drawdown(45.0, 6e-5, time, distance) + np.random.default_rng(1).normal(0, 0.05, 30)
header = "# Synthetic, from make_data.py: k = 45 m/day, ss = 6e-5 per m, noise 0.05 m\ntime,distance,drawdown"
table = np.stack([time, distance, measured], 1)
np.savetxt(Path(__file__).with_name("pumping.csv"), table, ["%g", "%g", "%.3f"], ",", header=header, comments="")
