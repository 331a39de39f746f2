"""What is unknown and what was measured: priors, transforms, noise and labels."""

from .problem import InverseProblem

__all__ = ["InverseProblem"]  # pickles of earlier releases look for it here
