"""Posterior: search for the modes, emulate the outputs, sample, and test on fresh solves."""

from .settings import Posterior

__all__ = ["Posterior"]
