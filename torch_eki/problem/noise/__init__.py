"""Observation noise. A kind of noise is one file, `Noise` is a kind at a problem's rows, and `Likelihood` uses that."""

from .noise import Noise

__all__ = ["Noise"]  # pickles of earlier releases look for it here
