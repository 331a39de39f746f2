"""Posterior for a `Differentiable` model: check its gradient, find its modes, and sample by Hamiltonian Monte Carlo."""

from .sampler import Hamiltonian

__all__ = ["Hamiltonian"]
