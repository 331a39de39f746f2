"""Posterior for many parameters and no gradients: iterated posterior linearisation along the prior's leading modes."""

from .sampler import Linearized

__all__ = ["Linearized"]
