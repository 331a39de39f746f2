"""The law of a squared misfit. SciPy is loaded at first use, since it would slow every import of the package."""

IMPLAUSIBLE = 1e-3  # the probability of a tail that chance does not explain


def upper_quantile(tail: float, freedom: float) -> float:
    """Return the value that a chi-squared variable exceeds with probability `tail`."""
    from scipy.special import chdtri

    return float(chdtri(freedom, tail))
