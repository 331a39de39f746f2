"""Pictures of a result. Each function returns a matplotlib `Figure`, which is loaded only then.

They use no pyplot, so they need no display and keep no global state. To show one in a window, pass
`figure=pyplot.figure()`.
"""

from .data import fit, forecast
from .maps import maps
from .parameters import corner, marginals

__all__ = ["corner", "fit", "forecast", "maps", "marginals"]
