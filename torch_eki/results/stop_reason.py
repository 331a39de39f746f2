"""Why a run ended."""

from enum import StrEnum


class StopReason(StrEnum):
    """Why a run ended. Members compare equal to their strings."""

    DISCREPANCY = "discrepancy"
    CONVERGED = "converged"
    COMPLETED = "completed"
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"
    BUDGET = "budget"
