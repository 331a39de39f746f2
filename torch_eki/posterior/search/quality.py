"""Whether the best fit so far is good enough for the search to trust its basin."""

from ...checks import misfit
from ...checks.chi_squared import upper_quantile
from ...checks.fit import Fit

_UNLUCKY = 0.05  # the chance of a needless search


class Quality:
    """Attributes:
    too_large: Whether the misfit is implausible for the noise that was given.
    lost: Whether it also leaves much of those data unexplained.
    poor: Whether the fit looks like that of a wrong basin, also under estimated noise.
    doubtful: Whether a wrong basin could fit as well: the misfit is on the large side, or the signal is faint.
    """

    def __init__(self, fit: Fit) -> None:
        *estimated, given = fit.unexplained.tolist()
        self.too_large = misfit.is_large(fit)
        self.lost = self.too_large and given
        self.poor = any(estimated) or self.lost
        unlucky = fit.count > 0 and float(fit.squares) > upper_quantile(_UNLUCKY, fit.count)
        self.doubtful = self.poor or self.too_large or unlucky or given
