"""Errors of a run that cannot go on. Bad input raises ValueError or TypeError instead."""

from torch import Tensor


class InversionError(RuntimeError):
    """A run cannot go on.

    Attributes:
        ensemble: (members, parameters) the last good ensemble in physical units, if there was one.
        iterations: The number of updates behind that ensemble.
    """

    ensemble: Tensor | None = None
    iterations: int = 0


class TooManyFailures(InversionError):
    """The model failed too often. `first_cause` says why it failed the first time."""

    def __init__(self, message: str, first_cause: str | None = None) -> None:
        super().__init__(message)
        self.first_cause = first_cause
