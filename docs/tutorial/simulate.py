"""The same model as a stand-alone program: simulate.py PARAMETERS INPUTS OUTPUT."""

import sys
from pathlib import Path

import numpy as np
from theis import drawdown

parameters = {name: float(value) for name, value in map(str.split, Path(sys.argv[1]).read_text().splitlines())}
time, distance = np.loadtxt(sys.argv[2]).T
np.savetxt(sys.argv[3], drawdown(time=time, distance=distance, **parameters))
