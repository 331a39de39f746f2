"""The prior, as a map from latent variables, with a file for each kind of distribution."""

from .prior import Prior

__all__ = ["Prior"]  # pickles of earlier releases look for it here
